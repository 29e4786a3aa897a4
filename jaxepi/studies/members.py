"""Picks members, outputs and labels from an ensemble's results."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxepi.display.quantiles import at_levels
from jaxepi.display.totals import total_name
from jaxepi.errors import ModelError
from jaxepi.strata import Axes, Axis, element_names, shape_of, split_labels
from jaxepi.text.suggest import excerpt, suggest


def independent(results: xr.Dataset) -> xr.Dataset:
    """Saltelli's design reuses its first two blocks, and the rest would narrow every interval."""
    if results.attrs.get("design") != "saltelli":
        return results
    blocks = results.sizes["parameter"] + 2
    first = results.isel(member=slice(2 * results.sizes["member"] // blocks))
    return first.assign_attrs(design="sobol")


def successful(results: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    ok = results["status"].values == 0
    return values if ok.all() else values.isel(member=ok)


def quantiles(results: xr.Dataset, values: xr.DataArray) -> np.ndarray:
    """At `LEVELS` along a new first axis, over the successful members; NaN if there are none."""
    return at_levels(successful(results, values).transpose("member", ...).values)


def labels(values: xr.Dataset | xr.DataArray, axis: str) -> list[str]:
    return [str(label) for label in values[axis].values]


def _by_array(names: Sequence[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(name.partition("[")[0], []).append(place)
    return places


def select(values: xr.DataArray, axis: str, names: Sequence[str] | None) -> xr.DataArray:
    """Only these names along an axis, where an array's stands for its groups; all for `None`."""
    if names is None:
        return values
    known, chosen = labels(values, axis), [names] if isinstance(names, str) else list(names)
    if not chosen:
        raise ModelError(f"Name at least one {axis}.")
    places = _by_array(known) | {name: [place] for place, name in enumerate(known)}
    for name in chosen:
        if name not in places:
            raise ModelError(
                f"The ensemble has no {axis} '{excerpt(name)}'.{suggest(name, places)}"
            )
    return values.isel({axis: [place for name in chosen for place in places[name]]})


def arrays(values: xr.DataArray, axes: Mapping[str, Axes]) -> dict[str, tuple[np.ndarray, Axes]]:
    """The arrays whose groups lie along the last dimension, each with its strata.

    Results keep only the labels of groups, so a stratum that is not in `axes` is named by them.
    """
    known, found = labels(values, str(values.dims[-1])), {}
    for name, places in _by_array(known).items():
        given = [known[place] for place in places]
        indices = [label[len(name) + 1 : -1] for label in given]
        groups = zip(*(split_labels(index) for index in indices if index), strict=False)
        distinct = [tuple(dict.fromkeys(stratum)) for stratum in groups]
        read = tuple(Axis(f"{each[0]} … {each[-1]}", each) for each in distinct)
        fitting = (
            s for s in (axes.get(name, ()), read) if element_names(name, shape_of(s), s) == given
        )
        strata = next(fitting, (Axis("group", tuple(indices)),))
        array = values.values[..., places].reshape(*values.shape[:-1], *shape_of(strata))
        found[name] = array, strata
    return found


def totals(values: xr.DataArray) -> xr.DataArray:
    """With each array's total in place of its groups, along the last dimension."""
    axis = str(values.dims[-1])
    known = labels(values, axis)
    sums = {
        total_name(name) if len(places) > 1 else known[places[0]]: values.values[..., places].sum(
            -1
        )
        for name, places in _by_array(known).items()
    }
    coordinates = {**values.drop_vars(axis).coords, axis: list(sums)}
    return xr.DataArray(np.stack(list(sums.values()), -1), coordinates, values.dims)


def with_outputs(results: xr.Dataset, variable: str) -> xr.DataArray:
    """`states` or `peak`, with those of the model's outputs after the compartments'."""
    values, beside = results[variable], "outputs" if variable == "states" else f"output_{variable}"
    if beside not in results or "output" not in results.dims:
        return values
    return xr.concat([values, results[beside].rename(output="compartment")], "compartment")


def series(results: xr.Dataset, variable: str, names: Sequence[str] | None = None) -> xr.DataArray:
    """`states` with the model's outputs, or `controls`, along member, time and name."""
    if variable not in results:
        needs = "points=101" if variable == "states" else "points=101, optimize=STRATEGY"
        raise ModelError(f"These results have no {variable}: run them with Summaries({needs}).")
    axis = "compartment" if variable == "states" else "control"
    return select(with_outputs(results, variable).transpose("member", "time", axis), axis, names)
