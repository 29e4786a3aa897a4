"""Stand-ins for the names and text that NetCDF, Zarr or a file system would lose or refuse."""

import itertools
import json
import re
import unicodedata
from collections.abc import Iterable

import xarray as xr

_ORIGINALS = "jaxepi_originals"
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
# Zarr makes a folder of each name, so it must suit Windows too.
_AWKWARD = re.compile(
    r"""[\x00-\x1f\x7f\ud800-\udfff/\\:*?"<>|] | ^[.\s] | [.\s]\Z
    | ^(?=(__|_nc4_|zarr\.json\Z|(con|prn|aux|nul|com\d|lpt\d)(\.|\Z)))""",
    re.VERBOSE | re.IGNORECASE,
)
_LONGEST_NAME = 200  # bytes


def _as_a_file_system_sees(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _stand_ins(names: Iterable[str]) -> dict[str, str]:
    taken, awkward, stand_ins = set(), [], {}
    for name in names:
        plain = not _AWKWARD.search(name) and 0 < len(name.encode()) <= _LONGEST_NAME
        if plain and _as_a_file_system_sees(name) not in taken:
            taken.add(_as_a_file_system_sees(name))
        else:
            awkward.append(name)
    for name in awkward:
        stem = "_".join(re.findall(r"[^\W_]+", name))[: _LONGEST_NAME // 5] or "unnamed"
        options = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        stand_ins[name] = next(
            option
            for option in options
            if _as_a_file_system_sees(option) not in taken and not _AWKWARD.search(option)
        )
        taken.add(_as_a_file_system_sees(stand_ins[name]))
    return stand_ins


def _is_not_text(value: object) -> bool:
    return isinstance(value, str) and bool(_NOT_TEXT.search(value))


def _as_text(value: object) -> str:
    return _NOT_TEXT.sub("\ufffd", str(value))


def _renamed(results: xr.Dataset, names: dict[str, str]) -> xr.Dataset:
    present = {*results.variables, *results.dims}
    return results.rename({old: new for old, new in names.items() if old in present})


def to_portable(results: xr.Dataset) -> xr.Dataset:
    """The same results with stand-ins, and an attribute that holds the originals."""
    # Of two names that differ only by case the first keeps its own, so the ensemble's come first.
    every = dict.fromkeys(["draws", "status", *results.coords, *results.dims, *results.data_vars])
    names = _stand_ins(name for name in every if isinstance(name, str))
    attributes = {key: value for key, value in results.attrs.items() if _is_not_text(value)}
    labels = {
        axis: index.tolist()
        for axis, index in results.indexes.items()
        if index.dtype.kind in "OUT" and any(map(_is_not_text, index))
    }
    if not (names or attributes or labels):
        return results
    originals = {
        "names": {stand_in: name for name, stand_in in names.items()},
        "attributes": attributes,
        "labels": labels,
    }
    results = results.assign_coords({axis: [*map(_as_text, v)] for axis, v in labels.items()})
    results = results.assign_attrs({key: _as_text(value) for key, value in attributes.items()})
    return _renamed(results, names).assign_attrs({_ORIGINALS: json.dumps(originals)})


def from_portable(stored: xr.Dataset) -> xr.Dataset:
    if _ORIGINALS not in stored.attrs:
        return stored
    originals = json.loads(stored.attrs[_ORIGINALS])
    results = _renamed(stored, originals["names"]).assign_coords(originals["labels"])
    results.attrs = {k: v for k, v in stored.attrs.items() if k != _ORIGINALS}
    return results.assign_attrs(originals["attributes"])
