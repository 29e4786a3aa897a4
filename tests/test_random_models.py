"""A sample of experiments/random_models: few structures, since each compiles, and many values."""

import pytest
from random_models.checks import Trial


@pytest.mark.parametrize(
    ("check", "index", "cases", "features"),
    [
        ("run", 4, 12, {"starts at zero", "bell import", "step"}),
        ("r0", 10, 12, {"stiff latent", "leaky vaccine", "births"}),
        pytest.param(
            "gradient",
            1,
            3,
            {"stiff exchange", "seasonal", "step", "births"},
            marks=pytest.mark.slow,
        ),
        ("optimum", 0, 3, {"gathering", "campaign", "linear", "cross term"}),
    ],
)
@pytest.mark.slow
def test_jaxepi_agrees_with_scipy_and_casadi(check, index, cases, features):
    trial = Trial(0, index, cases)
    assert features <= set(trial.structure.features)
    faults = [(r.case, r.verdict, r.detail) for r in trial.results(check) if r.verdict != "right"]
    assert not faults
