"""Ensemble results on disk: NetCDF or Zarr, with a format version."""

import importlib.util
import os
from pathlib import Path

import xarray as xr

from jaxepi.ensemble.portable import from_portable, to_portable
from jaxepi.errors import ModelError
from jaxepi.staging import staged

FORMAT = 1


def _is_zarr(path: Path) -> bool:
    if path.suffix not in (".nc", ".zarr"):
        raise ModelError(f"'{path}' must end in .nc, for NetCDF, or in .zarr.")
    if path.suffix == ".zarr" and importlib.util.find_spec("zarr") is None:
        raise ModelError("Zarr needs an extra: pip install 'jaxepi[zarr]', or use a .nc file.")
    return path.suffix == ".zarr"


def save_ensemble(
    results: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write results to `NAME.nc` or `NAME.zarr`, atomically. Only `overwrite` replaces others."""
    path = Path(path)
    zarr = _is_zarr(path)
    if path.exists() and not overwrite:
        raise ModelError(f"'{path}' exists: choose another name, or pass overwrite=True.")
    if path.is_dir() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
        raise ModelError(f"'{path}' is a folder of other files, which will not be replaced.")
    path.parent.mkdir(parents=True, exist_ok=True)
    results = to_portable(results)
    with staged(path) as temporary:
        if zarr:
            results.to_zarr(temporary, zarr_format=2, consolidated=True)
        else:
            results.to_netcdf(temporary, engine="h5netcdf")


def load_ensemble(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read saved results into memory."""
    path = Path(path)
    engine = "zarr" if _is_zarr(path) else "h5netcdf"
    try:
        results = from_portable(xr.load_dataset(path, engine=engine))
    except (OSError, ValueError, KeyError) as error:
        raise ModelError(f"Cannot read '{path}' as ensemble results: {error}") from None
    version = results.attrs.get("jaxepi_format")
    if version is None:
        raise ModelError(f"'{path}' was not written by jaxepi; xarray can open it.")
    if version > FORMAT:
        raise ModelError(f"'{path}' has format {version}, from a newer jaxepi: upgrade to read it.")
    return results
