"""A stiff model of 4,000 states beside SciPy's sparse BDF, and a fit of 100 unknowns."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxepi
from benchmarks.measure import ONE_THREAD, measure
from benchmarks.results import Line, Row, ratio

_AGES, _REGIONS, _DAYS = 10, 100, np.linspace(30.0, 120.0, 4)
_STIFF_ERROR = 1e-6
_CONTACTS = 0.02 + 0.3 * np.eye(_AGES)
_SEEDS = np.outer(np.full(_AGES, 5.0), np.arange(_REGIONS) == 0)
_CHAIN = sparse.diags([1.0, 1.0], [-1, 1], shape=(_REGIONS, _REGIONS))
_CHAIN = _CHAIN - sparse.diags(np.ravel(_CHAIN.sum(1)))
# The rates of onset and of migration, a day.
_KINDS = {"fast onset": (1e4, 1.0), "fast migration along a chain": (0.3, 1e4)}
_STIFF = f"""
infected = ["E", "I"]
flows = [
  "S -> E: S * (C @ I) / 1e5",
  "E -> I: onset * E",
  "I -> R: I / 5",
  {", ".join(f'"-> {c}: migration * (M @ {c})"' for c in "SEIR")},
]
[strata]
age = {[f"a{k}" for k in range(_AGES)]}
region = {[f"r{k}" for k in range(_REGIONS)]}
[initial]
S = {{ over = ["age", "region"], value = 1e5 }}
E = {{ over = ["age", "region"], value = 0 }}
I = {{ over = ["age", "region"], value = {_SEEDS.tolist()} }}
R = {{ over = ["age", "region"], value = 0 }}
[parameters]
onset = 1
migration = 1
C = {{ over = ["age", "age"], value = {_CONTACTS.tolist()} }}
M = {{ over = ["region", "region"], value = {_CHAIN.toarray().tolist()} }}
"""
_PLACES = [f"r{k}" for k in range(100)]
_FITTED = f"""
flows = ["S -> I: beta * S * (0.98 * I + 0.02 * sum(I) / 100) / 1e5", "I -> R: I / 5"]
[strata]
region = {_PLACES}
[initial]
S = {{ over = "region", value = 1e5 }}
I = {{ over = "region", value = 10 }}
R = {{ over = "region", value = 0 }}
[parameters]
beta = {{ over = "region", value = 0.4 }}
"""


def _loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(text)
        return jaxepi.load(Path(folder, "model.toml"))


def _simulated(onset, migration, rtol):
    model = _loaded(_STIFF).replace({"onset": onset, "migration": migration})

    def run():
        path = jaxepi.simulate(model, times=_DAYS, rtol=rtol)
        return np.hstack([np.reshape(path[name], (len(_DAYS), -1)) for name in "SEIR"])

    return run


def _by_bdf(onset, migration, rtol):
    size = _AGES * _REGIONS
    contacts = sparse.kron(_CONTACTS / 1e5, sparse.eye(_REGIONS), "csr")
    stages = [[0, 0, 0, 0], [0, -onset, 0, 0], [0, onset, -0.2, 0], [0, 0, 0.2, 0]]
    linear = sparse.kron(stages, sparse.eye(size), "csr")
    linear += migration * sparse.kron(sparse.eye(4 * _AGES), _CHAIN, "csr")
    infection = sparse.kron([[-1], [1], [0], [0]], sparse.eye(size), "csr")
    S, I = sparse.eye(size, 4 * size), sparse.eye(size, 4 * size, 2 * size)

    def field(t, y):
        return linear @ y + infection @ (y[:size] * (contacts @ y[2 * size : 3 * size]))

    def jacobian(t, y):
        slopes = sparse.diags(contacts @ (I @ y)) @ S + sparse.diags(S @ y) @ contacts @ I
        return linear + infection @ slopes

    start = np.concatenate([np.full(size, 1e5), np.zeros(size), _SEEDS.ravel(), np.zeros(size)])
    options = {"jac": jacobian, "rtol": rtol, "atol": 1e-6 * rtol}
    return lambda: solve_ivp(field, (0, _DAYS[-1]), start, "BDF", _DAYS, **options).y.T


def stiff_beside_bdf(quick):
    lines, ratios = [], []
    for kind, (onset, migration) in _KINDS.items():
        case, work = {"onset": onset, "migration": migration, "rtol": 1e-9}, f"4,000 states, {kind}"
        mine = measure(_simulated, case, once=quick)
        peer = measure(_by_bdf, case, once=quick, compiles=False, environment=ONE_THREAD)
        error = (np.abs(mine.answer - peer.answer) / (np.abs(peer.answer) + 1)).max()
        lines += [
            Line(work, "jaxepi", mine, error, error <= _STIFF_ERROR, "defaults"),
            Line(work, "SciPy BDF", peer, None, True, "sparse Jacobian, rtol 1e-9"),
        ]
        ratios.append(ratio(work, [lines[-2:]]))
    note = "The error is the worst difference from SciPy, relative down to one person."
    return Row("A large stiff model", note, lines, ratios)


def _fitted():
    """The timed call gives the share of the true values that their intervals cover."""
    model, rng, weeks = _loaded(_FITTED), np.random.default_rng(0), np.arange(7.0, 141.0, 7.0)
    truth = rng.uniform(0.3, 0.6, len(_PLACES))
    ill = jaxepi.simulate(model.replace({"beta": truth}), times=weeks)["I"]
    data = pd.DataFrame(rng.poisson(ill), weeks, _PLACES)
    observe = {place: f"I[{place}]" for place in _PLACES}

    def run():
        found = jaxepi.fit(model, data, observe, ["beta"], likelihood="poisson")
        low, high = found.intervals["beta"]
        return np.mean((low < truth) & (truth < high))

    return run


def many_unknowns(quick):
    found = measure(_fitted, {}, once=quick)
    about = f"defaults; 95% intervals cover {found.answer:.0%}"
    line = Line("100 unknowns, 2,000 counts", "jaxepi", found, None, found.answer > 0.88, about)
    note = "A rate of infection for each of 100 regions, with intervals, 1,000 draws and bands."
    return Row("A fit of many unknowns", note, [line])
