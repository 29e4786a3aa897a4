"""Series in time as an xarray dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.strata import NamedAxes

if TYPE_CHECKING:
    import xarray


def dataset(
    t: Any, series: Mapping[str, Any], axes: NamedAxes, attributes: Mapping[str, Any]
) -> "xarray.Dataset":
    """A variable for each series, along `time`, its strata and, if `t` is a batch, `member`."""
    import xarray  # slow to import

    times, known = np.asarray(t), dict(axes)
    batch = times.ndim - 1
    members = ["member"] if batch == 1 else [f"member_{i}" for i in range(batch)]
    variables, labels = {}, dict[str, list[str]]()
    for name, values in series.items():
        groups = [f"{name}_axis_{i}" for i in range(values.ndim - times.ndim)]
        if over := known.get(name):
            groups = [axis.name + "_column" * (axis in over[:k]) for k, axis in enumerate(over)]
            labels |= {group: list(axis.labels) for group, axis in zip(groups, over, strict=True)}
        variables[name] = ([*members, "time", *groups], np.asarray(values))
    first = times.reshape(-1, times.shape[-1])[0]
    time = first if (times == first).all() else ([*members, "time"], times)
    return xarray.Dataset(variables, {"time": time, **labels}, dict(attributes))
