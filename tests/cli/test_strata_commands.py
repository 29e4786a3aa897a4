from pathlib import Path

import numpy as np
import pytest
from aim import AIM


@pytest.mark.slow
def test_a_held_robust_policy_is_given_and_saved_by_group(cli):
    """The best control of each group is half its mean target."""
    Path("aim.toml").write_text(AIM)
    answer = cli("optimize aim.toml --robust mean --hold 0.5 --members 16 --out o --json")
    assert answer.code == 0, answer.err
    best = answer.json["strategies"]["all"]
    assert best["t"] == [0, 0.5, 1]
    np.testing.assert_allclose(best["controls"]["u"], [[1.5, 1.5]] * 2, rtol=0.02)
    np.testing.assert_allclose(best["robust"]["nominal"]["controls"]["u"], [[0.5, 2]] * 2, 1e-3)
    header = Path("o/optimize-strategy-all.csv").read_text().splitlines()[0]
    assert {"u[a]", "u[b]"} <= set(header.split(","))
    assert Path("o/optimize-robust-all.png").stat().st_size > 10_000
