"""The Morlet wavelet spectrum of a series. Importing this module does not import JAX."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.errors import ModelError, SolveError

_MORLET = "cmor2.0-1.0"  # exp(-t^2 / 2) at frequency one, so that a scale is a period
_REACH = np.sqrt(2)  # periods over which the power due to an edge falls by e^2
_FEWEST, _MOST, _PERIODS = 32, 4096, 96


@dataclass(frozen=True)
class Spectrum:
    """`power[period, time]` is the squared amplitude, in units of the variance of the series."""

    name: str
    t: np.ndarray
    series: np.ndarray
    periods: np.ndarray
    power: np.ndarray

    @property
    def cone(self) -> np.ndarray:
        """The longest period at each time that the ends of the series do not distort."""
        return np.minimum(self.t - self.t[0], self.t[-1] - self.t) / _REACH

    @property
    def mean_power(self) -> np.ndarray:
        """By period, over the times clear of the cone of influence."""
        clear = self.periods[:, None] <= self.cone
        return (self.power * clear).sum(1) / np.where(clear.any(1), clear.sum(1), np.nan)

    @property
    def dominant_period(self) -> float | None:
        """The highest peak of the mean power, unless the power only rises towards an end."""
        top = int(np.nanargmax(mean := self.mean_power))
        return float(self.periods[top]) if 0 < top < np.isfinite(mean).sum() - 1 else None


def require_pywavelets() -> None:
    if find_spec("pywt") is None:
        raise ModelError("A wavelet spectrum needs PyWavelets: pip install 'jaxepi[wavelet]'.")


def spectrum(name: str, t: ArrayLike, values: ArrayLike) -> Spectrum:
    """An array compartment is summed, and uneven times are resampled."""
    require_pywavelets()
    import pywt

    times = np.asarray(t)
    if times.ndim != 1 or len(times) < _FEWEST:
        raise ModelError(f"A wavelet spectrum needs one trajectory with {_FEWEST} or more times.")
    given = np.asarray(values).reshape(len(times), -1).sum(1)
    if not np.isfinite(given).all():
        raise SolveError(f"{name} is not finite throughout, so it has no wavelet spectrum.")
    even, step = np.linspace(times[0], times[-1], min(len(times), _MOST), retstep=True)
    series = np.interp(even, times, given)
    if np.ptp(series) <= 1e-12 * np.abs(series).max():
        raise SolveError(f"{name} is constant, so it has no wavelet spectrum.")
    # Without its trend, the series makes a smaller jump where the transform pads it with zeros.
    wiggle = (series - np.polynomial.Polynomial.fit(even, series, 1)(even)) / series.std()
    scales = np.geomspace(4, len(even) / 2, _PERIODS)
    transform, _ = pywt.cwt(wiggle, scales, _MORLET, method="fft", precision=16)
    # Divided by the scale, so that equal amplitudes have equal power at every period.
    return Spectrum(name, even, series, scales * step, 4 * np.abs(transform) ** 2 / scales[:, None])
