"""Gaussian random fields, with the covariance models of GSTools.

A field is a sum of waves with random amplitudes, whose variances follow the model's spectrum. So
it is a formula of position: the same on any grid and ranks, and periodic where the domain is.
"""

import math
from functools import lru_cache

import numpy as np

from parspec.arrays import AXES, Array, Box
from parspec.data.content import library
from parspec.data.tensor_grids import at_any_points
from parspec.errors import InputError
from parspec.formulas.expression import Formula, call

#: For each model, its class in GSTools, and the wavenumber times the length up to which its waves
#: are kept. A Gaussian spectrum has ended there; the others are rough, and are cut off.
MODELS = {
    "gaussian": ("Gaussian", 8.0),
    "exponential": ("Exponential", 20.0),
    "matern": ("Matern", 20.0),
    "spherical": ("Spherical", 40.0),
}
#: Between walls the period is longer than the box by so many lengths, over which correlation dies.
_PADDING = 6.0
_MOST_WAVES = 2**24


def random_field(
    name: str,
    model: str,
    lengths: tuple[float, ...],
    variance: float,
    seed: int,
    box: Box,
    periodic: tuple[bool, ...],
) -> Formula:
    axes = zip(box, periodic, lengths, strict=True)
    periods = tuple(high - low + _PADDING * size * (not wraps) for (low, high), wraps, size in axes)
    wavenumbers, amplitudes = _waves(model, lengths, periods, seed)

    @at_any_points
    def field(*coordinates: Array) -> Array:
        result = amplitudes
        for a in reversed(range(len(coordinates))):
            phases = np.outer(coordinates[a] - box[a][0], wavenumbers[a])
            result = np.moveaxis(np.tensordot(np.exp(1j * phases), result, (1, a)), 0, a)
        return math.sqrt(variance) * result.real

    return call(f"the random field {name}", field, *map(Formula, AXES[: len(box)]))


@lru_cache(maxsize=4)
def _waves(
    model: str, lengths: tuple[float, ...], periods: tuple[float, ...], seed: int
) -> tuple[list[Array], Array]:
    """The wavenumbers along each axis, and complex amplitudes that give the variance 1."""
    gstools = library("gstools", "a random field")
    kind, highest = MODELS[model]
    counts = [
        math.ceil(highest * period / (2 * math.pi * size) - 1e-9)
        for period, size in zip(periods, lengths, strict=True)
    ]
    if math.prod(2 * count + 1 for count in counts) > _MOST_WAVES:
        raise InputError("its length is too short beside the box: it would need too many waves")
    wavenumbers = [
        2 * math.pi / period * np.arange(-n, n + 1)
        for period, n in zip(periods, counts, strict=True)
    ]
    scaled = np.meshgrid(*map(np.multiply, wavenumbers, lengths), indexing="ij", sparse=True)
    radii = np.sqrt(sum(part**2 for part in scaled))
    table = np.linspace(0, radii.max(), 2000)  # some spectra are integrals, and slow
    spectrum = getattr(gstools, kind)(dim=len(lengths), len_scale=1.0).spectrum(table)
    variances = np.interp(radii, table, np.maximum(spectrum, 0))
    random = np.random.RandomState(seed % 2**32)  # whose stream NumPy has frozen
    normal = random.standard_normal((2, *radii.shape))
    return wavenumbers, np.sqrt(variances / variances.sum()) * (normal[0] + 1j * normal[1])
