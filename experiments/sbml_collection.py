"""Every SBML model in a folder, against reference trajectories.

python experiments/sbml_collection.py FOLDER

FOLDER has ID.xml, and reference/ID.csv with a column of times and one for each [species].
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi

LIMIT = 1e-5


def worst_error(path: Path) -> tuple[float, str]:
    """As a share of a species' peak, wherever the reference is finite."""
    table = pd.read_csv(path.parent / "reference" / f"{path.stem}.csv", index_col=0)
    run, errors = jaxepi.simulate(jaxepi.load(path), times=table.index.to_numpy()), {}
    for column, values in table.items():
        known, name = np.isfinite(values.to_numpy()), column.strip("[]")
        gap = np.abs(np.asarray(run[name]) - values.to_numpy())[known].max(initial=0)
        errors[name] = np.nan_to_num(gap, nan=np.inf) / (np.abs(values[known]).max() or 1)
    return max((error, name) for name, error in errors.items())


def main(folder: str) -> None:
    paths, matched = sorted(Path(folder).glob("*.xml")), 0
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore"):
                error, name = worst_error(path)
            matched += error <= LIMIT
            print(f"{path.stem}: {error:.1e} in {name}" + " (too large)" * bool(error > LIMIT))
        except (jaxepi.ModelError, jaxepi.SolveError) as fault:
            print(f"{path.stem}: {fault}")
    print(f"{matched} of {len(paths)} match to {LIMIT:g} of each species' peak.")


if __name__ == "__main__":
    main(sys.argv[1])
