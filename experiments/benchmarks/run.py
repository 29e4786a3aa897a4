"""Runs jaxepi beside other tools at equal, verified accuracy, and prints Markdown tables."""

import argparse
import platform
import re
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.accuracy import ROOT
from benchmarks.calibrate import SEARCHES, calibrate
from benchmarks.results import conclusions
from benchmarks.rows import (
    command,
    first_answer,
    growth,
    large,
    lockstep,
    policy_gradient,
    problems,
    r0,
    runs,
    stiff_and_fitted,
    strategies,
)
from jaxepi._runtime import usable_cores
from jaxepi.tables.strict_json import to_json
from jaxepi.versions import versions

ROWS = {
    "first": first_answer.beside_release,
    "optima": large.beside_plain_jax,
    "large": large.in_runs,
    "strategies": strategies.beside_interior_point,
    "command": command.whole_process,
    "problems": problems.many_problems,
    "lockstep": lockstep.beside_one_by_one,
    "runs": runs.beside_heyoka,
    "tight": runs.tightly_beside_heyoka,
    "diffrax": runs.beside_diffrax,
    "gradient": policy_gradient.beside_diffrax,
    "stiff": runs.stiff_beside_compiled,
    "r0": r0.many_values,
    "members": growth.members,
    "mesh": growth.mesh,
    "horizon": growth.horizon,
    "strata": growth.strata,
    "large-stiff": stiff_and_fitted.stiff_beside_bdf,
    "fit": stiff_and_fitted.many_unknowns,
}


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return {
        "processor": named[1] if named else platform.processor(),
        "cores": usable_cores(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def main(names, quick, out):
    """Returns whether jaxepi was accurate in every row. A missed target is only reported."""
    libraries = versions(("jax", "jaxlib", "diffrax", "numpy", "scipy", "casadi", "heyoka"))
    about = {"hardware": hardware(), "versions": libraries}
    out.mkdir(parents=True, exist_ok=True)
    rows, page = {}, []

    def show(*blocks):
        print(*blocks, sep="\n\n", end="\n\n", flush=True)
        page.extend(blocks)
        # Written after each row, so that an interrupted run keeps what it has.
        record = about | {"quick": quick, "rows": {k: row.record() for k, row in rows.items()}}
        (out / "benchmarks.json").write_text(to_json(record) + "\n", encoding="utf-8")
        (out / "benchmarks.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")

    facts = (", ".join(f"{k} {v}" for k, v in group.items()) for group in about.values())
    show("# Benchmarks" + (" (quick)" if quick else ""), *facts)
    for name in names:
        start, rows[name] = time.perf_counter(), ROWS[name](quick)
        show(rows[name].markdown())
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    if len(rows) > 1:
        show("## Summary", *conclusions(rows.values()))
    lines = (line for row in rows.values() for line in row.lines)
    return all(line.accurate for line in lines if line.side.startswith("jaxepi"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"rows to run (default: all): {', '.join(ROWS)}")
    add("--quick", action="store_true", help="fewer models and members, and one warm call")
    add("--out", type=Path, default=ROOT / "results" / "benchmarks", metavar="DIR")
    add(
        "--calibrate",
        action="store_true",
        help=f"search for the peers' settings instead; the names are then {', '.join(SEARCHES)}",
    )
    arguments = parser.parse_args()
    known = SEARCHES if arguments.calibrate else ROWS
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(known)}")
    if arguments.calibrate:
        calibrate(arguments.names)
    elif not main(arguments.names or ROWS, arguments.quick, arguments.out):
        sys.exit("jaxepi failed, or missed the accuracy, in a line marked above.")
