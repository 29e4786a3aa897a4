"""Faniran et al. (2021): Figures 5-8 and 9(a), the global sensitivity of R0 over Table 3."""

from paper_tools import Results, output_folder

import jaxepi
from jaxepi.display.table import Table

MEMBERS = 1000  # as in section 4.2
MANY = 20_000
# The paper's φ is in no equation, and its ν is the model's eta. No caption names the last three.
SCATTERS = {
    "figure5_scatter": ["beta", "theta", "psi1"],
    "figure6_scatter": ["psi2", "gamma", "epsilon"],
    "figure7_scatter": ["eta"],
    "figure8_scatter": ["alpha"],
    "other_scatter": ["tau", "c_m", "lambda_h"],
}
STATED_SIGNS = dict.fromkeys(["alpha", "beta", "theta", "psi1", "psi2", "tau", "eta"], "positive")
STATED_SIGNS |= dict.fromkeys(["lambda_h", "epsilon", "gamma"], "negative")


def r0(member):
    return {"R0": jaxepi.reproduction_number(member)}


def global_sensitivity(results):
    model = jaxepi.load("carriers")
    few, many = (jaxepi.run_ensemble(model, n, r0, chunk_size=MEMBERS) for n in (MEMBERS, MANY))
    for stem, names in SCATTERS.items():
        results.figure(stem, jaxepi.plot.scatter(few, "R0", names, partial=True))
    results.figure("R0_scatter", jaxepi.plot.scatter(few, "R0"))
    indices, settled = jaxepi.prcc(few), jaxepi.prcc(many)["prcc"]
    results.figure("figure9a_tornado", jaxepi.plot.tornado(indices, "R0"))

    columns, rows = ("prcc", "low", "high", "p_value"), []
    for name in indices["parameter"].sortby(-abs(settled)).values.tolist():
        found = [float(indices[column].sel(parameter=name)) for column in columns]
        rows.append([name, STATED_SIGNS.get(name), *found, float(settled.sel(parameter=name))])
    header = ("parameter", "stated sign", *columns, f"prcc of {MANY}")
    results.table("prcc", Table(header, rows, dict.fromkeys(header, ".3f") | {"p_value": ".2g"}))


if __name__ == "__main__":
    global_sensitivity(Results("carriers", output_folder(__doc__)))
