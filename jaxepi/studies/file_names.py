"""The names of result files, which are known before anything is computed."""

import re
from collections.abc import Iterable

from jaxepi.drawing.formats import FIGURE_FORMATS
from jaxepi.model.spec import Structure
from jaxepi.studies.questions import Questions
from jaxepi.text.spelling import latin_spelling

_LONGEST_STEM = 60


def safe_stems(names: Iterable[str]) -> dict[str, str]:
    """A portable stem for each name, distinct even where the file system ignores case."""
    stems, taken = {}, set()
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", latin_spelling(name))[:_LONGEST_STEM]
        stem = base = plain.strip("_-") or "unnamed"
        number = 1
        while stem.lower() in taken:
            number += 1
            stem = f"{base}-{number}"
        taken.add(stem.lower())
        stems[name] = stem
    return stems


def figure_files(*stems: str) -> list[str]:
    return [f"{stem}.{suffix}" for stem in stems for suffix in FIGURE_FORMATS]


def strategy_files(strategies: Iterable[str]) -> dict[str, str]:
    return {name: f"strategy-{stem}.csv" for name, stem in safe_stems(strategies).items()}


def curve_files(strategies: Iterable[str]) -> dict[str, str]:
    return {name: f"curve-{stem}.csv" for name, stem in safe_stems(strategies).items()}


def optimization_files(strategies: Iterable[str]) -> list[str]:
    tables = ["summary.csv", "convergence.csv", "uncontrolled.csv", "arcs.csv"]
    figures = figure_files("states", "controls", "convergence")
    own = (*strategy_files(strategies).values(), *curve_files(strategies).values())
    return [*figures, *tables, *own]


def robust_stems(strategies: Iterable[str]) -> dict[str, str]:
    return {name: f"robust-{stem}" for name, stem in safe_stems(strategies).items()}


def policy_files(
    strategies: Iterable[str], questions: Questions, structure: Structure
) -> list[str]:
    """What `optimize` writes besides `optimization_files`."""
    robust = questions.robust is not None
    both = ["comparison"] * questions.compare + ["trade-off"] * (questions.trade_off is not None)
    tables = [*both, *["hold"] * (questions.hold is not None)]
    tables += [name for name in ("constraints", "decisions") if getattr(structure, name)]
    tables += ["scores", "fresh-members"] * robust
    figures = figure_files(*both, *robust_stems(strategies if robust else ()).values())
    return [*figures, *(f"{stem}.csv" for stem in tables)]


def analysis_files(bifurcation: bool, varied: int, wavelet: bool, theorems: bool) -> list[str]:
    asked = {
        "bifurcation": bifurcation,
        "sweep": varied > 0,
        "trajectories": varied == 1,
        "wavelet": wavelet,
    }
    both = ["elasticities", "effective", *(stem for stem in asked if asked[stem])]
    tables = [*both, "next-generation", "equilibria", "stability"]
    tables += ["branches"] * bifurcation + ["theorems"] * theorems
    return [*figure_files("flows", *both), *(f"{stem}.csv" for stem in tables)]


def ensemble_files(series: bool, optimized: bool, sobol: bool) -> list[str]:
    both = (
        ["prcc"] + ["sobol"] * sobol + ["states"] * series + ["controls"] * (series and optimized)
    )
    figures = figure_files(*both, "scatter", *["prcc-time"] * series)
    return ["results.nc", *figures, *(f"{stem}.csv" for stem in [*both, "quantiles", "members"])]


FIT_FILES = (*figure_files("curves"), "curves.csv", "estimates.csv", "draws.csv", "model.toml")
SIMULATION_FILES = (*figure_files("states"), "states.csv")


CHANCE_FILES = (*figure_files("fan", "outcomes"), "fan.csv", "outcomes.csv")
