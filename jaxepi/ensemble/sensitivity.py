"""Global sensitivity: partial rank correlations and Sobol indices."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import stats

from jaxepi.errors import ModelError
from jaxepi.text.suggest import suggest

Tables = dict[str, np.ndarray]

_RESAMPLES = 200
_NUMBERS_AT_ONCE = 2_000_000


def _columns(
    results: xr.Dataset, output: str | xr.DataArray, level: float
) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """The output, its values with a row for each member, and which members can be used."""
    if not 0 < level < 1:
        raise ModelError(f"`level` must lie between 0 and 1, not {level}.")
    if isinstance(output, str):
        names = [str(name) for name in results.data_vars if name not in ("draws", "status")]
        if output not in names:
            raise ModelError(
                f"The outputs are {', '.join(names)}, not {output!r}.{suggest(output, names)}"
            )
        output = results[output]
    output = output.transpose("member", ...)
    values = output.values.reshape(results.sizes["member"], -1)
    usable = (results["status"].values == 0) & np.isfinite(values).all(1)
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum():,} of {len(usable):,} members failed and are left out, which may "
            "bias the sensitivities.",
            stacklevel=3,
        )
    return output, values, usable


def _in_blocks(analyse: Callable[[np.ndarray], Tables], values: np.ndarray, height: int) -> Tables:
    """A few columns at a time, as each takes several working arrays of this height."""
    width = max(1, _NUMBERS_AT_ONCE // height)
    starts = range(0, max(1, values.shape[1]), width)
    parts = [analyse(values[:, start : start + width].astype(float)) for start in starts]
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}


def _labelled(
    results: xr.Dataset, output: xr.DataArray, tables: Tables, **attrs: object
) -> xr.Dataset:
    like = output.isel(member=0, drop=True).expand_dims(parameter=results["parameter"].values)
    variables = {name: (like.dims, table.reshape(like.shape)) for name, table in tables.items()}
    return xr.Dataset(variables, like.coords, attrs)


def _unit_ranks(values: np.ndarray) -> np.ndarray:
    """Centred ranks of unit length; zero for a column that varies by no more than rounding."""
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(0)
    return np.where(varies, ranks / np.where(varies, np.linalg.norm(ranks, axis=0), 1.0), 0.0)


def prcc(
    results: xr.Dataset, output: str | xr.DataArray = "R0", *, level: float = 0.95
) -> xr.Dataset:
    """Partial rank correlation of each drawn value with an output of `run_ensemble`.

    The result has `prcc`, its interval `low` to `high` by Fisher's z, and `p_value`, along
    `parameter` and the output's other dimensions, such as time. What does not vary gives NaN.
    """
    output, values, usable = _columns(results, output, level)
    freedom = int(usable.sum()) - results.sizes["parameter"] - 1
    if freedom < 2:
        raise ModelError(
            f"PRCC needs at least {results.sizes['parameter'] + 3} successful members."
        )
    x = _unit_ranks(results["draws"].values[usable])
    among = x.T @ x + np.diag(~x.any(0))
    if np.linalg.cond(among) > 1e12:
        raise ModelError("PRCC cannot separate drawn values whose ranks move together exactly.")
    precision = np.linalg.inv(among)
    half = stats.norm.ppf((1 + level) / 2) / np.sqrt(freedom - 1)

    def correlations(values: np.ndarray) -> Tables:
        y = _unit_ranks(values[usable])
        correlation = x.T @ y
        slope = precision @ correlation
        unexplained = np.maximum(1 - (correlation * slope).sum(0), 1e-14)
        r = slope / np.sqrt(slope**2 + unexplained * np.diag(precision)[:, None])
        r = np.where(np.outer(x.any(0), y.any(0)), r, np.nan)
        inner = np.clip(r, -1 + 1e-15, 1 - 1e-15)
        return {
            "prcc": r,
            "low": np.tanh(np.arctanh(inner) - half),
            "high": np.tanh(np.arctanh(inner) + half),
            "p_value": 2 * stats.t.sf(np.abs(inner) * np.sqrt(freedom / (1 - inner**2)), freedom),
        }

    tables = _in_blocks(correlations, values, len(values))
    return _labelled(results, output, tables, level=level, dropped=int((~usable).sum()))


def sobol_indices(
    results: xr.Dataset, output: str | xr.DataArray = "R0", *, level: float = 0.95
) -> xr.Dataset:
    """First-order and total Sobol indices, from an ensemble run with `design="saltelli"`.

    The estimators follow Saltelli et al. (2010). The result has `first` and `total`, each with
    a bootstrap interval such as `first_low` to `first_high`.
    """
    blocks = results.sizes["parameter"] + 2
    whole = np.array_equal(results["member"], np.arange(results.sizes["member"]))
    if results.attrs.get("design") != "saltelli" or results.sizes["member"] % blocks or not whole:
        raise ModelError('Sobol indices need a whole ensemble that was run with design="saltelli".')
    output, values, usable = _columns(results, output, level)
    rows = np.all(usable.reshape(blocks, -1), axis=0)
    if rows.sum() < 2:
        raise ModelError("Sobol indices need at least two base points with no failed member.")
    # Each resample is a set of weights on the base points; the first is the sample itself.
    count = int(rows.sum())
    resampled = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    weights = np.vstack([np.ones(count), resampled]) / count

    def estimates(values: np.ndarray) -> Tables:
        values = values.reshape(blocks, len(rows), -1)[:, rows]
        varies = np.ptp(values, axis=(0, 1)) > 1e-12 * np.abs(values).max((0, 1))
        values = values - values[:2].mean((0, 1))
        a, b, mixed = values[0], values[1], values[2:]
        terms = np.stack([b * (mixed - a), (mixed - a) ** 2 / 2])
        variance = weights @ ((a**2 + b**2) / 2) - (weights @ ((a + b) / 2)) ** 2
        indices = weights @ terms / np.where(varies & (variance > 0), variance, np.nan)
        tables: Tables = {}
        for name, index in zip(("first", "total"), indices, strict=True):
            low, high = np.quantile(index[:, 1:], [(1 - level) / 2, (1 + level) / 2], axis=1)
            tables |= {name: index[:, 0].copy(), f"{name}_low": low, f"{name}_high": high}
        return tables

    tables = _in_blocks(estimates, values, len(values) + blocks * _RESAMPLES)
    return _labelled(results, output, tables, level=level, dropped=int((~rows).sum()))
