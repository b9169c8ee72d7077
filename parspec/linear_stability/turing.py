"""Turing's instability at wavelengths that are too short for the grid."""

import math

import numpy as np

from parspec.arrays import Array, Value
from parspec.linear.blocks import coupled_groups, eigenvalues
from parspec.steady_state.linearisation import Linearisation

#: Wave numbers, as multiples of the highest that the grid has everywhere; and the nodes of a rank
#: at which they are tried.
_FINER, _SAMPLES = np.geomspace(1, 1e3, 70), 500
#: A growth rate above this part of the sources' slopes is no rounding error.
_CLEAR = 1e-6


def turing_wavelength(linear: Linearisation) -> float:
    """The length of a wave that is too short for the grid and grows at some node, where a uniform
    disturbance would not. It is 0 if there is none.

    With the slopes S of the sources, a wave of number k grows at the eigenvalues of
    (S − k² λ) / capacity.
    """
    grid, terms, slopes = linear.grid, linear.point.terms, linear.supplies.sources
    widest = max(
        np.max(axis.gaps, where=np.isfinite(axis.gaps), initial=0) * (side / axis.length)
        for axis, side in zip(grid.axes, grid.sides, strict=True)
    )

    def sampled(value: Value) -> Array:
        return np.broadcast_to(value, grid.shape).flat[:: grid.size // _SAMPLES | 1]

    def growth(group: list[int], k: float) -> Array:
        entries = {
            (i, j): (
                sampled(slopes.get((i, j), 0.0)) - k**2 * sampled(terms[i].diffusion.get(j, 0.0))
            )
            / sampled(terms[i].capacity)
            for i in group
            for j in group
        }
        return eigenvalues(entries, group).real.max(axis=-1)

    groups = [group for group in coupled_groups(len(terms), slopes) if len(group) > 1]
    rates = [np.abs(slope / terms[i].capacity) for (i, _), slope in slopes.items()]
    least = _CLEAR * max(map(grid.largest, rates)) if groups else 0.0
    for group in groups:
        is_steady = growth(group, 0) <= least
        for k in _FINER * math.pi / widest:
            if grid.largest(np.where(is_steady, growth(group, k), 0)) > least:
                return float(2 * math.pi / k)
    return 0.0
