"""One table that crosses the features of a model with the entry points.

Each feature may be right alone, and wrong where it meets another. So every row of `TABLE` is one
town with many features, and every cell is checked against `solved`, which is that town in SciPy.

To add a feature, give it to a model in tests/data/seams and to `solved`, or add a row. To turn a
refusal into a value, replace its `Refused(...)` by `QUICK` or `SLOW`.
"""

import contextlib
import io
import json
import runpy
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import jaxepi
from jaxepi.cli.main import main  # the command `jaxepi`, which here shares compiled code

DATA = Path(__file__).parent / "data/seams"
N, HORIZON = 10_000, 20
TIMES = np.arange(HORIZON + 1.0)
DELIVERIES = [2.5, 7.5, 12.5, 17.5]
VALUES = dict(beta=0.4, gamma=0.2, k=0.1, holidays=8.4, campaign_day=6.3, level=650.0)
# Without infection or events, the doses are used up and everyone grows old. A case then infects
# for 1 / gamma, and sheds 3 particles, each half as infectious for 1 / 2.
R0 = VALUES["beta"] * (N - 400 / 2) / N * (1 / VALUES["gamma"] + 3 * 0.5 / 2)


@dataclass(frozen=True)
class Town:
    """A row's model. The attributes say what it has beyond what they all have.

    That is joint flows, a counter, a switch in time, and a dated and a repeating event, each with
    moves and a setting.
    """

    file: str
    inputs: str  # of its gradient. More than three take reverse mode, which compiles slowly.
    strata: bool = False  # two age groups, with ageing
    threshold: bool = False  # a threshold event, with a move and a setting
    outputs: bool = False
    volume: float = 1  # the people in one unit of a compartment

    def load(self):
        path = DATA / self.file
        return runpy.run_path(str(path))["model"] if path.suffix == ".py" else jaxepi.load(path)

    @property
    def groups(self):
        return 2 if self.strata else 1


@dataclass(frozen=True)
class Refused:
    message: str


QUICK, SLOW = "in the default run", "only with -m slow"
THRESHOLD = Refused("Controls cannot be optimised beside threshold events")
NOT_A_FILE = Refused("town.py, line 1: not valid TOML")  # the commands read only model files

TOWNS = {
    "file": Town("town.toml", "gamma holidays campaign_day", strata=True, outputs=True),
    "subclass": Town("town.py", " ".join(VALUES), strata=True, threshold=True),
    "sbml": Town("sbml.toml", "level k campaign_day", threshold=True, outputs=True, volume=10),
}
# fmt: off
COLUMNS =       "run   gradient  R0     optimum    ensemble  fit   chance  report"
TABLE = {
    "file":     (QUICK, SLOW,    QUICK, SLOW,      QUICK,    SLOW, QUICK,  SLOW),
    "subclass": (QUICK, SLOW,    QUICK, THRESHOLD, SLOW,     SLOW, SLOW,   NOT_A_FILE),
    "sbml":     (QUICK, SLOW,    QUICK, THRESHOLD, SLOW,     SLOW, SLOW,   SLOW),
}
# fmt: on


def solved(town, policy=(0.0, 0.0), **changes):
    """Return the town's compartments in people, `incidence` and `cost` at `TIMES`, without jaxepi.

    `policy` has the control in each half of the horizon. `lockdown` has the times of that event.
    """
    p, n = VALUES | {"closed": 0} | changes, town.groups
    susceptibility, ageing = np.array([[1.2, 1], [0.03, 0]] if town.strata else [[1], [0]])
    S, I = ([5800, 4000], [150, 50]) if town.strata else ([9800], [200])

    def split(y):  # S, I, R, V and P by group; then W, Dose, C and the cost
        return *y[: 5 * n].reshape(5, n), *y[5 * n :]

    def infections(y, contact):
        S, I, _, _, _, W, *_ = split(y)
        return contact * p["beta"] * susceptibility * S * (I.sum() + 0.5 * W) / N

    def field(t, y, contact, u):
        S, I, _, _, _, W, Dose, _, _ = split(y)
        infected, recovered = infections(y, contact), p["gamma"] * I
        vaccinated, aged = p["k"] * S * Dose / N, np.roll(ageing * S, 1) - ageing * S
        groups = aged - infected - vaccinated, infected - recovered, recovered, vaccinated, 0 * S
        pools = 3 * recovered.sum() - 2 * W, -2 * vaccinated.sum(), infected.sum()
        return np.concatenate([*groups, pools, [I.sum() + 3000 * u**2]])

    def crossing(t, y, *_):
        return split(y)[1].sum() - p["level"] if town.threshold else -1

    crossing.terminal, crossing.direction = True, 1
    t, y = 0.0, np.concatenate([S, I, np.zeros(3 * n), [0, 400, 0, 0]])
    rows, lockdowns = [[*y, infections(y, 1 - policy[0]).sum()]], []
    for stop in sorted({*TIMES[1:], *DELIVERIES, p["holidays"], p["campaign_day"]}):
        while t < stop:
            u = policy[int(t >= HORIZON / 2)]
            contact = (1 - u) * (0.7 if t >= p["holidays"] else 1) * (1 - 0.8 * p["closed"])
            part = solve_ivp(
                field, (t, stop), y, "DOP853", events=crossing, args=(contact, u), rtol=1e-11
            )
            t, y = part.t[-1], part.y[:, -1].copy()
            S, I, R, V, P, *_ = split(y)  # views of y
            if part.status == 1:
                R += 0.2 * I
                I *= 0.8
                p["closed"] = 1
                lockdowns.append(t)
        if t == p["campaign_day"]:
            P += 0.1 * S
            S *= 0.9
            p["gamma"] *= 1.25
        if t in DELIVERIES:
            S -= 10
            V += 10
            y[-3] += 200 - 20 * n
            p["k"] *= 1.1
        if t in TIMES:
            rows.append([*y, infections(y, contact).sum()])
    series = np.array(rows)
    groups = dict(zip("SIRVP", np.split(series[:, : 5 * n], 5, axis=1), strict=True))
    pools = zip(["W", "Dose", "C", "cost", "incidence"], series[:, 5 * n :].T, strict=True)
    return groups | dict(pools) | {"lockdown": lockdowns}


def best_policy(town):
    return minimize(
        lambda u: np.log(solved(town, u)["cost"][-1]), [0.4, 0.2], bounds=[(0, 0.9)] * 2
    )


def assert_same_course(town, states, expected, rtol):
    assert set(states) == {*"SIRVPWC", "Dose"}
    for name, values in states.items():
        people = town.volume * np.reshape(values, expected[name].shape)
        np.testing.assert_allclose(people, expected[name], rtol, N * rtol / 100, err_msg=name)


def assert_conserved(town, states, times):
    """Nobody is lost, the counter has every infection, and every vaccination takes two doses."""
    shape = np.shape(states["C"])
    x = {k: town.volume * np.reshape(v, (*shape, -1)).sum(-1) for k, v in states.items()}
    delivered = 200 * np.searchsorted(DELIVERIES, times, "right")
    np.testing.assert_allclose(sum(x[name] for name in "SIRVP"), N, 1e-9)
    np.testing.assert_allclose(x["I"] + x["R"] - x["C"], 200, 1e-9)
    np.testing.assert_allclose(x["Dose"] + 2 * x["V"] - delivered, 400, 1e-9)


def check_run(town):
    path, expected = jaxepi.simulate(town.load(), times=TIMES), solved(town)
    assert_same_course(town, path.states, expected, 1e-7)
    assert path.cost == pytest.approx(expected["cost"][-1], rel=1e-7)
    assert len(expected["lockdown"]) == town.threshold
    if town.threshold:
        np.testing.assert_allclose(path.events["lockdown"], expected["lockdown"], 1e-7)
    if town.outputs:
        np.testing.assert_allclose(town.volume * path["incidence"], expected["incidence"], 1e-6)


def check_gradient(town):
    model, inputs = town.load(), {name: VALUES[name] for name in town.inputs.split()}
    slopes = jax.grad(lambda values: jaxepi.simulate(model.replace(values)).cost)(inputs)
    for name in inputs:
        step = 1e-4 * VALUES[name]
        up, down = (solved(town, **{name: VALUES[name] + h})["cost"][-1] for h in (step, -step))
        assert slopes[name] == pytest.approx((up - down) / (2 * step), rel=1e-5), name


def check_R0(town):
    with pytest.warns(UserWarning, match="Events are left out|held at their values at time zero"):
        assert jaxepi.reproduction_number(town.load()) == pytest.approx(R0)


def check_optimum(town):
    found, best = jaxepi.optimize(town.load(), hold=HORIZON / 2), best_policy(town)
    assert found.cost == pytest.approx(np.exp(best.fun), rel=1e-5)
    np.testing.assert_allclose(np.asarray(found.controls["u"])[[0, -1]], best.x, atol=2e-3)


def check_ensemble(town):
    members = {"gamma": [0.17, 0.2, 0.22], "campaign_day": [3.1, 13.6, 9.2]}
    task = jaxepi.Summaries(points=len(TIMES), r0=False, rtol=1e-8)
    results = jaxepi.run_ensemble(town.load(), members, task)
    for k, changes in enumerate(pd.DataFrame(members).to_dict("records")):
        found, expected = results.isel(member=k), solved(town, **changes)
        names = np.array([label.split("[")[0] for label in found["compartment"].values])
        states = {name: found["states"].values[:, names == name] for name in names}
        assert_same_course(town, states, expected, 1e-5)
        assert found["cost"] == pytest.approx(expected["cost"][-1], rel=1e-6)
        if town.outputs:
            incidence = town.volume * found["outputs"].sel(output="incidence")
            np.testing.assert_allclose(incidence, expected["incidence"], 1e-5)


def check_fit(town):
    def cases(**changes):
        return np.diff(solved(town, **changes)["C"])

    def log_likelihood(**changes):
        return stats.poisson.logpmf(counts, cases(**changes)).sum()

    counts = np.random.default_rng(0).poisson(cases(beta=0.41, gamma=0.19))
    observed = f"incidence({town.volume} * incidence)"
    if not town.outputs:
        observed = "incidence", lambda model, t, x, u: model.vector_field(t, x, u)["C"]
    data = pd.DataFrame({"cases": counts}, index=TIMES[1:])
    settings = dict(likelihood="poisson", starts=1, draws=10)
    found = jaxepi.fit(town.load(), data, {"cases": observed}, ["beta", "gamma"], **settings)
    best = {name: float(value) for name, value in found.estimates.items()}
    peak = log_likelihood(**best)
    assert found.log_likelihood == pytest.approx(peak, abs=1e-4)
    for name, value in best.items():
        assert all(log_likelihood(**best | {name: value * f}) < peak for f in (0.9999, 1.0001))


def assert_near_mean(town, means, deviations, runs, expected):
    """Within four standard errors, and the 1% by which 10,000 people may differ from the ODE."""
    for name, mean in means.items():
        mean, sd = (town.volume * np.ravel(x[-1]) for x in (mean, deviations[name]))
        final = expected[name][-1]
        assert (abs(mean - final) <= 4 * sd / runs**0.5 + 0.01 * final).all(), name


def check_chance(town):
    path = jaxepi.simulate_stochastic(town.load(), times=TIMES, runs=64)
    states = {name: np.asarray(values) for name, values in path.states.items()}
    assert_conserved(town, states, TIMES)
    means, deviations = ({k: f(x, 0) for k, x in states.items()} for f in (np.mean, np.std))
    assert_near_mean(town, means, deviations, 64, solved(town))
    if town.outputs:
        start = town.volume * np.asarray(path["incidence"])[:, 0]
        np.testing.assert_allclose(start, solved(town)["incidence"][0])


def check_report(town):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["report", str(DATA / town.file), "--json", *["--hold", "10"] * (not town.threshold)])
    answer = json.loads(printed.getvalue())
    if "sections" not in answer:
        raise jaxepi.ModelError(answer["error"])
    failures = [p["message"] for p in answer["sections"].values() if p["status"] == "failed"]
    assert all(town.threshold and THRESHOLD.message in message for message in failures)
    results, expected = {k: part["results"] for k, part in answer["sections"].items()}, solved(town)
    run, runs = results["simulation"], results["chance"]["uncontrolled"]
    assert run["cost"] == pytest.approx(expected["cost"][-1], rel=1e-7)
    assert_conserved(town, run["states"], run["t"])
    assert results["analysis"]["R0"] == pytest.approx(R0)
    assert_conserved(town, runs["mean"], runs["t"])
    assert_near_mean(town, runs["mean"], runs["sd"], runs["runs"], expected)
    if not town.threshold:
        cost = results["strategies"]["strategies"]["all"]["cost"]
        assert cost == pytest.approx(np.exp(best_policy(town).fun), rel=1e-5)


CELLS = [
    pytest.param(row, column, cell, id=f"{row}-{column}", marks=[pytest.mark.slow] * (cell == SLOW))
    for row, cells in TABLE.items()
    for column, cell in zip(COLUMNS.split(), cells, strict=True)
]


@pytest.mark.parametrize(("row", "column", "cell"), CELLS)
def test_cell(row, column, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where a report is written
    check = globals()[f"check_{column}"]
    if isinstance(cell, Refused):
        with pytest.raises(jaxepi.ModelError, match=cell.message):
            check(TOWNS[row])
    else:
        check(TOWNS[row])
