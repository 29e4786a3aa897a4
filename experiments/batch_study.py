"""Optimal control of SEQIAHR for each of many uncertain members, in one call on a CPU or a GPU."""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np
from paper_tools import ROOT, Results

import jaxepi
from jaxepi.display.table import Table

STRATEGY = "A"
AGREEMENT = 1e-4


def spot_checks(model, ensemble, count):
    """Solve members alone: the cheapest, the dearest, and others at even ranks between."""
    costs = ensemble["optimal_cost"].values
    solved = np.flatnonzero(ensemble["status"].values == 0)
    ranked = solved[np.argsort(costs[solved])]
    rows = []
    for member in ranked[np.linspace(0, len(ranked) - 1, min(count, len(ranked))).astype(int)]:
        values = ensemble["draws"].values[member]
        alone = model.replace(dict(zip(ensemble["parameter"].values.tolist(), values, strict=True)))
        cost, single = float(costs[member]), float(jaxepi.optimize(alone, STRATEGY).cost)
        rows.append([int(member), cost, single, abs(cost / single - 1)])
    header = ("member", "in the batch", "alone", "relative difference")
    return Table(header, rows, {"in the batch": ".10g", "alone": ".10g", header[-1]: ".1e"})


def figures(results, model, ensemble):
    free = model.strategies[STRATEGY].optimize
    results.figure("controls", jaxepi.plot.control_spread(ensemble, free))
    results.figure("uncontrolled", jaxepi.plot.fan(ensemble, model.infected))
    results.figure("scatter", jaxepi.plot.scatter(ensemble, "optimal_cost"))
    indices = jaxepi.prcc(ensemble, "optimal_cost")
    results.figure("tornado", jaxepi.plot.tornado(indices, "optimal cost"))


def main(members=1000, checks=10, out=ROOT / "results"):
    """Returns whether every member converged, and every spot check agreed."""
    model = jaxepi.load(ROOT / "configs" / "seqiahr_uncertain.toml")
    results, start = Results("batch_study", out), time.perf_counter()
    ensemble = jaxepi.run_ensemble(
        model,
        members,
        jaxepi.Summaries(optimize=STRATEGY, points=181),
        progress=lambda done, total: print(f"{done} of {total}", file=sys.stderr),
    )
    seconds, devices = time.perf_counter() - start, jax.local_devices()
    print(f"{seconds:.1f} s with compilation, on {len(devices)} x {devices[0].device_kind}")
    print(ensemble.attrs["outcome"])
    jaxepi.save_ensemble(ensemble, results.folder / "results.nc", overwrite=True)
    table = spot_checks(model, ensemble, checks)
    results.table("spot_checks", table)
    figures(results, model, ensemble)
    return not ensemble.attrs["failed"] and all(row[-1] <= AGREEMENT for row in table.rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default=ROOT / "results")
    parser.add_argument("--members", type=int, default=1000)
    parser.add_argument("--checks", type=int, default=10, help="members to solve again alone")
    if not main(**vars(parser.parse_args())):
        sys.exit(f"A member failed, or differs from its single solve by more than {AGREEMENT:g}.")
