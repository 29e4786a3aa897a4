"""Holds jaxepi to SciPy, NumPy and CasADi on random models, and saves each case that is not right.

The exit code is 1 if any answer was silently wrong, or any call crashed.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parents[1]))

from random_models.checks import CHECKS, VERDICTS, Trial


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--models", type=int, default=50, help="structures, each compiled once for each check")
    add("--first", type=int, default=0, help="the number of the first structure")
    add("--values", type=int, default=8, help="sets of values for each structure")
    add("--case", type=int, help="only this set of values")
    add("--checks", nargs="+", choices=CHECKS, default=CHECKS)
    add("--out", type=Path, default=Path("results/random_models"))
    arguments = parser.parse_args()
    if arguments.case is not None and not 0 <= arguments.case < arguments.values:
        parser.error("--case counts from 0, and must be below --values")
    return arguments


def save(result, arguments, index):
    name = f"{result.verdict}-{result.check}-{arguments.seed}-{index}-{result.case}.toml"
    again = (
        f"--seed {arguments.seed} --first {index} --models 1 --values {arguments.values} "
        f"--case {result.case} --checks {result.check}"
    )
    header = f"# {result.detail}\n# python experiments/random_models/run.py {again}\n"
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / name).write_text(header + result.text, encoding="utf-8")
    return arguments.out / name


def summary(checks, counts, worst, seconds):
    rows = [["check", "cases", *VERDICTS, "worst right, of its tolerance", "CPU s"]]
    rows.append(["---"] * len(rows[0]))
    for check in checks:
        found = [counts[check, verdict] for verdict in VERDICTS]
        rows.append([check, sum(found), *found, f"{worst[check]:.1g}", f"{seconds[check]:.0f}"])
    table = [f"| {' | '.join(map(str, row))} |" for row in rows]
    return "\n".join([*table, "", *(f"{name}: {meaning}" for name, meaning in VERDICTS.items())])


def main():
    arguments = parse_arguments()
    counts, worst, seconds = Counter(), Counter(), Counter()
    cases = None if arguments.case is None else [arguments.case]
    try:
        for index in range(arguments.first, arguments.first + arguments.models):
            trial = Trial(arguments.seed, index, arguments.values)
            print(f"model {index}: {', '.join(trial.structure.features)}", flush=True)
            for check in arguments.checks:
                began = time.process_time()
                for result in trial.results(check, cases):
                    counts[check, result.verdict] += 1
                    if result.verdict == "right":
                        worst[check] = max(worst[check], result.error)
                    else:
                        path = save(result, arguments, index)
                        print(f"  {path}: {result.detail[:300]}", flush=True)
                seconds[check] += time.process_time() - began
            jax.clear_caches()  # or the compiled code of every model would stay in memory
    except KeyboardInterrupt:
        print("Interrupted: these are the cases so far.")
    print(f"\n{summary(arguments.checks, counts, worst, seconds)}")
    return int(any(verdict in ("wrong", "crashed") for _, verdict in counts))


if __name__ == "__main__":
    sys.exit(main())
