"""A model of 16 ages by any number of regions: 80 states and one control for each region."""

from pathlib import Path

import numpy as np

AGES, DAYS = 16, 240

_TEXT = """
infected = ["E", "I"]
flows = [
  "S -> E: beta * S * (1 - u) * (C @ (M @ (I / N)))",
  "E -> I: E / 3",
  "I -> H: h * I / 5",
  "I -> R: (1 - h) * I / 5",
  "H -> R: H / 8",
]
strata = {{ age = {ages}, region = {regions} }}
controls.u = {{ over = "region", bounds = [0, 0.6] }}
objective = {{ horizon = {days}, running = "sum(H) + 20000 * sum(u^2)" }}

[initial]
S = {{ over = ["age", "region"], value = 100000 }}
E = {{ over = ["age", "region"], value = 0 }}
I = {{ over = ["age", "region"], value = {seeds} }}
H = {{ over = ["age", "region"], value = 0 }}
R = {{ over = ["age", "region"], value = 0 }}

[parameters]
beta = 0.05
N = 100000
h = {{ over = "age", value = {h} }}
C = {{ over = ["age", "age"], value = {C} }}
M = {{ over = ["region", "region"], value = {M} }}
"""


def arrays(regions):
    """Contacts, travel, the share sent to hospital, and the first cases."""
    rng = np.random.default_rng(1)
    return {
        "C": np.round(rng.uniform(0.1, 0.6, (AGES, AGES)) + 3 * np.eye(AGES), 3),
        "M": np.round(0.9 * np.eye(regions) + 0.1 * rng.dirichlet(np.ones(regions), regions), 4),
        "h": np.round(np.geomspace(0.002, 0.2, AGES), 4),
        "seeds": np.outer(np.full(AGES, 5.0), np.arange(regions) == 0),
    }


def text(regions):
    labels = {"ages": [f"a{k}" for k in range(AGES)], "regions": [f"r{k}" for k in range(regions)]}
    return _TEXT.format(days=DAYS, **labels, **{k: v.tolist() for k, v in arrays(regions).items()})


def written(folder, regions):
    path = Path(folder, f"regions_{regions}.toml")
    path.write_text(text(regions))
    return str(path)
