"""Time and memory at ten times the members, the mesh, the horizon and the strata."""

import tempfile
from pathlib import Path

import numpy as np

import jaxepi
from benchmarks import ours, workloads
from benchmarks.measure import measure
from benchmarks.results import Growth, Line, Row

_NOTE = "Peak memory is the whole process's, so it includes the libraries and the compiler."
_STRATIFIED = """
format = 1
infected = ["I"]
flows = ["S -> I: (1 - u) * beta * risk * S * {mixing}", "I -> R: gamma * I"]

[strata]
group = {labels}

[initial]
S = {{ over = "group", value = 0.999 }}
I = {{ over = "group", value = 0.001 }}
R = {{ over = "group", value = 0 }}

[parameters]
beta = 0.5
gamma = 0.2
risk = {risk}
{contacts}

[controls]
u = {{ bounds = [0, 0.5] }}

[objective]
horizon = 100
running = "sum(I) / {groups} + 0.1 * u^2"
"""


def _stratified(folder, groups, dense):
    """An SIR model whose epidemic is much the same for any number of groups."""
    place = np.linspace(0, 1, groups)
    contacts = np.exp(-3 * np.abs(place[:, None] - place))
    path = Path(folder, f"sir_{groups}.toml")
    text = _STRATIFIED.format(
        groups=groups,
        labels=[f"g{index}" for index in range(groups)],
        risk=(0.5 + place).tolist(),
        mixing="(C @ I)" if dense else f"sum(I) / {groups}",
        contacts=f"C = {(contacts / contacts.sum(axis=1)[:, None]).tolist()}" if dense else "",
    )
    path.write_text(text)
    return str(path)


def _ensemble(work, case, quick):
    found = measure(ours.summaries, case, once=quick)
    return Line(work, "jaxepi", found, None, not found.answer, f"{found.answer} members failed")


def _optimum(work, case, quick):
    found = measure(ours.one_problem, case, once=quick)
    mesh = f"{len(found.answer['t']) - 1:,} intervals"
    return Line(work, "jaxepi", found, None, found.answer["converged"], mesh)


def _row(title, *comparisons):
    """Each comparison is its name, the factor by which the job grows, and its two lines."""
    lines, growth = [], []
    for work, job, (small, large) in comparisons:
        lines += [small, large]
        names = ("wall", "cpu", "memory", "setup") if small.accurate and large.accurate else ()
        factors = {n: getattr(large.measured, n) / getattr(small.measured, n) for n in names}
        growth.append(Growth(work, job, **factors))
    return Row(title, _NOTE, lines, growth=growth)


def members(quick):
    counts = (20_000, 200_000) if quick else (100_000, 1_000_000)
    lines = [_ensemble(f"{n:,} members", workloads.seqiahr(n)._asdict(), quick) for n in counts]
    return _row("Growth with the members", ("members: default summaries", 10, lines))


def mesh(quick):
    # Holding fixes the mesh. Both sizes exceed the room that the optimiser sets aside anyway.
    horizon, case = jaxepi.load("seqiahr").horizon, {"source": "seqiahr", "strategy": "A"}
    lines = [
        _optimum(f"seqiahr A in {n:,} periods", case | {"hold": horizon / n}, quick)
        for n in (360, 3600)
    ]
    return _row("Growth with the mesh", ("mesh: optimal control", 10, lines))


def horizon(quick):
    ends, count = (180, 1800), 1000 if quick else 10_000
    case = workloads.seqiahr(count)._asdict()
    runs = [_ensemble(f"{count:,} runs of {n} days", case | {"until": n}, quick) for n in ends]
    case = {"source": "seqiahr", "strategy": "A"}
    optima = [_optimum(f"seqiahr A over {n} days", case | {"horizon": n}, quick) for n in ends]
    comparisons = ("horizon: runs", 10, runs), ("horizon: optimal control", 10, optima)
    return _row("Growth with the horizon", *comparisons)


def strata(quick):
    count, comparisons = 100 if quick else 1000, []
    runs = {"draws": {"beta": np.linspace(0.4, 0.6, count)}, "r0": False}
    for sizes, mixing, job, task, line, case in [
        ((8, 80), "even mixing", 10, f"{count:,} runs", _ensemble, runs),
        ((8, 80), "dense contacts", 100, f"{count:,} runs", _ensemble, runs),
        ((8, 80), "dense contacts", 100, "optimal control", _optimum, {}),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            sources = {n: _stratified(folder, n, mixing == "dense contacts") for n in sizes}
            lines = [
                line(f"{task}, {n} groups, {mixing}", case | {"source": source}, quick)
                for n, source in sources.items()
            ]
        comparisons.append((f"strata: {task}, {mixing}", job, lines))
    return _row("Growth with the strata", *comparisons)
