"""Held and robust policies where the control, and what is uncertain, have groups."""

import numpy as np
import pytest
from aim import AIM

import jaxepi


def test_each_group_holds_its_own_control(model_from):
    best = jaxepi.optimize(model_from(AIM), hold=0.5)
    np.testing.assert_allclose(best.t, [0, 0.5, 1])
    np.testing.assert_allclose(best.controls["u"], [[0.5, 2]] * 2, rtol=1e-4)
    assert best.cost == pytest.approx(8.5, rel=1e-6)


@pytest.mark.parametrize("hold", [None, 0.5])
@pytest.mark.slow
def test_a_robust_policy_aims_at_each_group_s_mean(model_from, hold):
    targets = np.array([[1.0, 8], [2, 6], [3, 7], [6, 3]])
    found = jaxepi.optimize_robust(
        model_from(AIM), members={"target": targets}, fresh=8, hold=hold, tolerance=1e-6
    )
    policy = np.asarray(found.optimum.controls["u"])
    np.testing.assert_allclose(policy, np.broadcast_to([1.5, 3], policy.shape), rtol=2e-3)
    fresh = found.fresh["draws"].values
    perfect = float(found.scores["mean"].sel(policy="perfect"))
    assert perfect == pytest.approx((fresh**2).sum(1).mean() / 2, rel=1e-4)
