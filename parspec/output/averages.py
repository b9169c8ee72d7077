"""Means over time, and their standard errors."""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array

#: The series is averaged in at most so many equal bins, so that a short model spans a long memory.
_MOST_BINS = 500


class Average(NamedTuple):
    mean: float
    error: float
    #: How many independent samples would tell the mean as well.
    samples: float


def average(times: Array, values: Array, start: float, end: float) -> Average:
    """By the trapezoidal rule, with the error of an autoregressive model of the series."""
    inside = times[(times > start) & (times < end)]
    borders = np.linspace(start, end, min(len(inside) + 1, _MOST_BINS) + 1)
    knots = np.union1d(borders, inside)
    heights = np.interp(knots, times, values)
    areas = np.diff(knots) * (heights[1:] + heights[:-1]) / 2
    bins = np.add.reduceat(areas, np.searchsorted(knots, borders[:-1])) / np.diff(borders)
    mean, count = float(areas.sum() / (end - start)), len(bins)
    size = np.abs(bins - mean).max()
    if count < 4 or not size < math.inf:
        return Average(mean, math.nan, math.nan)
    if size <= 64 * np.finfo(float).eps * abs(mean):
        return Average(mean, 0.0, math.inf)
    bins = (bins - mean) / size
    samples = bins.var() / _variance_of_mean(bins)
    # The series' own mean has taken up part of its slow variation, the more so the shorter it is.
    samples = max(samples - 3, 1.0)
    return Average(mean, size * math.sqrt(bins.var() / samples), samples)


def _variance_of_mean(series: Array) -> float:
    """The spectral density at zero frequency, σ² / (1 − Σ a)², over the length.

    The coefficients a solve the equations of Yule and Walker, and Akaike's criterion sets their
    number.
    """
    from scipy.linalg import solve_toeplitz  # slow to import

    count = len(series)
    covariances = np.correlate(series, series, "full")[count - 1 :] / count
    fits = [(count * math.log(covariances[0]), covariances[0])]
    for order in range(1, min(count // 4, int(10 * math.log10(count))) + 1):
        later = covariances[1 : order + 1]
        coefficients = solve_toeplitz(covariances[:order], later)
        if (noise := covariances[0] - coefficients @ later) > 0:
            fits.append(
                (count * math.log(noise) + 2 * order, noise / (1 - coefficients.sum()) ** 2)
            )
    return float(min(fits)[1]) / count
