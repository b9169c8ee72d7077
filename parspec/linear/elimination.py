"""The arithmetic of static condensation, by the compiled kernel or by its twin in NumPy.

Along a line the equation is −(λ f')' + (m + σ b) f = r, where σ is constant in each element but
differs from line to line. In an element, f is the sum of its two end values times the functions Φ
that solve the equation for σ = 0, and of interior modes V. With H = Vᵀ B Φ and d = 1/(ν + σ):

    modes:  z = d (Vᵀ W r − σ H x)
    ends:   (S₀ + σ Φᵀ B Φ − σ² Hᵀ d H) x = Φᵀ W r − σ Hᵀ d Vᵀ W r

The ends make a tridiagonal system. It is kept as its couplings and its row sums, and eliminated
without a subtraction, so that no contrast between the elements costs a digit. Nothing is factorised
in advance, so a new time step costs nothing.

Fields are [before, element, node, after], and σ is [element, before, after].
"""

import math

import numpy as np

from parspec import kernels
from parspec.arrays import Array
from parspec.grid.axis import Ends
from parspec.grid.lines import Blocks


class Elements:
    def __init__(
        self, forward: Array, of_adjoint: Array, backward: Array, modes: Array, corners: Array
    ) -> None:
        """`forward` and `backward` map to and from each element's two ends and its modes, and
        `of_adjoint` is the first after an adjoint derivative.

        `modes` is [element, mode, (ν, H₀, H₁)]. `corners` is [element, (S₀, Φᵀ B Φ), 3], with minus
        the entry off the diagonal, and the sum of each row.
        """
        self._forward, self._backward = [Blocks(forward), Blocks(of_adjoint)], Blocks(backward)
        self._unscaled, self._unit = (modes, corners), math.nan
        self.scale(1.0)

    def scale(self, unit: float) -> None:
        """Multiply the λ and the m that they were built for by this."""
        if unit != self._unit:
            self._unit, (modes, corners) = unit, self._unscaled
            self._modes, self._corners = modes * (unit, 1, 1), corners * ((unit,), (1,))
            self._packed = np.append(self._modes, self._corners)

    def reduce(
        self, sigma: Array, source: Array, out: Array, ends: Array, of_adjoint: bool = False
    ) -> None:
        """`out` gets d Vᵀ W r, and `ends` the entries, as [element, entry, before, after]."""
        forward = self._forward[of_adjoint]
        if kernels.compiled:
            kernels.compiled.reduce(
                forward.padded, self._packed, sigma, source, out, ends, out.shape
            )
            return
        forward(_lines(source.copy() if np.may_share_memory(source, out) else source), _lines(out))
        parts, ends, sigma = out, ends.transpose(2, 0, 1, 3), sigma.swapaxes(0, 1)[:, :, None]
        eigenvalues, first, second = np.moveaxis(self._modes, 2, 0)
        inverse = 1 / (eigenvalues[:, :, None] + sigma)
        products = np.stack(
            [-first * second, first * (first + second), second * (first + second)], 1
        )
        stiffness, storage = self._corners.swapaxes(0, 1)[..., None]
        ends[:, :, :3] = stiffness + sigma * (storage - sigma * (products @ inverse))
        parts[:, :, 2:] *= inverse
        ends[:, :, 3:] = parts[:, :, :2] - sigma * (np.stack([first, second], 1) @ parts[:, :, 2:])

    def expand(self, sigma: Array, field: Array, values: Array, out: Array) -> None:
        """Turn what `reduce` left into the solution, given the values at the edges."""
        if kernels.compiled:
            arrays = self._backward.padded, self._packed, sigma, field, out, values
            kernels.compiled.expand(*arrays, field.shape)
            return
        values, sigma = values.swapaxes(0, 1), sigma.swapaxes(0, 1)[:, :, None]
        parts = np.empty_like(field)
        parts[:, :, 0], parts[:, :, 1] = values[:, :-1], values[:, 1:]
        pulled = self._modes[:, :, 1:] @ (sigma * parts[:, :, :2])
        pulled /= self._modes[:, :, :1] + sigma
        np.subtract(field[:, :, 2:], pulled, out=parts[:, :, 2:])
        self._backward(_lines(parts), _lines(out))


def _lines(field: Array) -> Array:
    before, elements, block, after = field.shape
    return field.reshape(before, elements * block, after)


def sweep(ends: Array, walls: Ends, values: Array) -> None:
    """The values at the edges. `walls` are transfer coefficients, or infinite for fixed values.

    Where nothing fixes the level of a line, its last value is zero. It overwrites `ends`.
    """
    if kernels.compiled:
        kernels.compiled.sweep(ends, values, len(ends), values[0].size, walls)
        return
    sums, values[0] = walls[0], 0
    for j, (coupling, lower, upper, first, second) in enumerate(ends):
        if not j and walls[0] == math.inf:
            sums, values[1], coupling[...] = upper + coupling, second, 0
            continue
        sums, load = sums + lower, values[j] + first
        pivot = 1 / (sums + coupling)
        coupling *= pivot
        sums = upper + coupling * sums
        values[j] = load * pivot
        values[j + 1] = second + coupling * load
    sums = sums + walls[1]
    values[-1] = np.divide(values[-1], sums, out=np.zeros_like(sums), where=sums != 0)
    for j in reversed(range(len(ends))):
        values[j] += ends[j, 0] * values[j + 1]


def merge(ends: Array) -> Array:
    """The entries of all these elements as one, with the edges between them eliminated."""
    merged = np.empty_like(ends[0])
    if kernels.compiled:
        kernels.compiled.merge(ends, merged, len(ends), merged[0].size)
        return merged
    merged[...] = ends[0]
    for coupling, lower, upper, first, second in ends[1:]:
        sums, load = merged[2] + lower, merged[4] + first
        pivot = 1 / (sums + merged[0] + coupling)
        down, up = merged[0] * pivot, coupling * pivot
        merged[0] *= up
        merged[1], merged[2] = merged[1] + down * sums, upper + up * sums
        merged[3], merged[4] = merged[3] + down * load, second + up * load
    return merged


def sweep_between(ends: Array, outer: Array, values: Array) -> None:
    """The same as `sweep`, where the first and the last edge have the `outer` values."""
    if len(ends) > 1:
        ends[0, 4] += ends[0, 0] * outer[0]
        ends[-1, 3] += ends[-1, 0] * outer[1]
        sweep(ends, (math.inf, math.inf), values)
    values[0], values[-1] = outer
