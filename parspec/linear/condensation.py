"""Static condensation: the exact solve along an axis of elements, for each mode of the others.

Along a line the equation is −(λ f')' + (m + σ b) f = r, where σ is constant in each element but
differs from line to line. In an element, f is the sum of its two end values times the functions Φ
that solve the equation for σ = 0, and of interior modes V. With H = Vᵀ B Φ and d = 1/(ν + σ):

    modes:  z = d (Vᵀ W r − σ H x)
    ends:   (S₀ + σ Φᵀ B Φ − σ² Hᵀ d H) x = Φᵀ W r − σ Hᵀ d Vᵀ W r

The ends make a tridiagonal system. It is kept as its couplings and its row sums, and eliminated
without a subtraction, so that no contrast between the elements costs a digit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.grid.axis import Ends
from parspec.grid.grid import Grid
from parspec.grid.legendre import LegendreAxis
from parspec.grid.lines import Blocks
from parspec.parallel.collective import on_root, total
from parspec.parallel.ledger import LEDGER


class Line(NamedTuple):
    """The coefficients at the nodes of the axis."""

    diffusion: Array
    mass: Array
    #: The diffusion along each other axis.
    across: Sequence[Array]


def _by_element(profile: Array, axis: LegendreAxis) -> Array:
    return profile.reshape(axis.elements, axis.block)


def _multiples(profile: Array, base: Array) -> Array | None:
    """The factor of each element that takes `base` to `profile`, if there is one."""
    factors = profile[:, 0] / base[:, 0]
    is_multiple = np.allclose(profile, factors[:, None] * base, rtol=1e-14, atol=0)
    return factors if is_multiple else None


def can_condense(axis: LegendreAxis, across: Sequence[Array]) -> bool:
    """Within an element, diffusion along the other axes must have one shape."""
    base, *others = (_by_element(profile, axis) for profile in across)
    return bool(base.all()) and all(_multiples(other, base) is not None for other in others)


class _Elements(NamedTuple):
    #: To and from each element's two end values and its interior modes.
    forward: Blocks
    backward: Blocks
    eigenvalues: Array  # ν
    overlaps: Array  # H
    #: For S₀ and then for Φᵀ B Φ: minus the entry off the diagonal, and the sum of each row.
    stiffness: Array
    storage: Array


def _elements(axis: LegendreAxis, diffusion: Array, mass: Array, base: Array) -> list[Array]:
    weights, inner, ends = _by_element(axis.weights, axis), slice(1, -1), [0, -1]
    derivative = (2 / axis.lengths)[:, None, None] * axis.unit_derivative
    matrix = derivative.swapaxes(1, 2) @ ((weights * diffusion)[:, :, None] * derivative)
    matrix += (weights * mass)[:, :, None] * np.eye(axis.block)
    root = np.sqrt(weights * base)[:, inner]
    eigenvalues, modes = np.linalg.eigh(matrix[:, inner, inner] / root[:, None] / root[:, :, None])
    basis = np.zeros_like(matrix)
    basis[:, ends, [0, 1]] = 1
    basis[:, inner, :2] = -np.linalg.solve(matrix[:, inner, inner], matrix[:, inner][:, :, ends])
    basis[:, inner, 2:] = modes / root[:, :, None]
    forward = basis.swapaxes(1, 2) * weights[:, None]
    stored = forward @ (base[:, :, None] * basis[:, :, :2])
    coupling = -np.einsum("ei,eij,ej->e", basis[:, :, 0], matrix, basis[:, :, 1])
    stiffness = np.column_stack([coupling, (forward[:, :2] @ mass[:, :, None])[:, :, 0]])
    storage = np.column_stack([-stored[:, 0, 1], stored[:, :2].sum(axis=2)])
    return [forward, basis, eigenvalues, stored[:, 2:], stiffness, storage]


class Condensed:
    """The solve, as a map along the axis. If every rank has whole elements of the split axis, each
    works on its own, and they share only the end values.
    """

    def __init__(self, grid: Grid, a: int, eigenvalues: Sequence[Array]) -> None:
        """`eigenvalues` are those of the modes of the other axes."""
        axis = grid.axes[a]
        assert isinstance(axis, LegendreAxis)
        self._grid, self._a, self._axis = grid, a, axis
        self.is_local = a != grid.split or bool(grid.own_elements) or not grid.is_split
        self._own = (a == grid.split and grid.own_elements) or slice(None)
        self._is_shared = a == grid.split and grid.is_split and self.is_local
        self._eigenvalues = []
        for other, values in zip(
            [b for b in range(grid.dimension) if b != a], eigenvalues, strict=True
        ):
            shape = [1 if b == -1 - a + grid.dimension else n for b, n in enumerate(grid.shape)]
            lines = np.broadcast_to(grid.spread(other, values), shape)
            lines = lines.reshape(grid.views[a][0], 1, 1, -1)
            self._eigenvalues.append(
                lines if self.is_local else lines[..., grid.transposer.columns]
            )
        self._built_for: object = None
        self.flops = 4.0 * axis.block

    def update(self, line: Line, ends: Ends) -> None:
        """`ends` are transfer coefficients, or infinite for fixed values."""
        axis = self._axis
        diffusion, mass, *across = (
            _by_element(p, axis) for p in (line.diffusion, line.mass, *line.across)
        )
        base = across[0] / across[0].max(axis=1, keepdims=True)
        # A mass that has the same shape joins σ. Then the elements need not change with the step.
        shift = _multiples(mass, base)
        if shift is not None:
            mass = np.zeros_like(mass)
        if (key := [p.tobytes() for p in (diffusion, mass, base)]) != self._built_for:
            parts = on_root(self._grid.comm, lambda: _elements(axis, diffusion, mass, base))
            self._built_for = key
            self._elements = _Elements(Blocks(parts[0]), Blocks(parts[1]), *parts[2:])
        terms = zip(across, self._eigenvalues, strict=True)
        sigma = sum((c[:, :1, None] / base[:, :1, None])[self._own] * mu for c, mu in terms)
        self._sigma = sigma if shift is None else sigma + shift[self._own, None, None]
        self._factorise(ends)

    def _whole(self, parts: Array) -> Array:
        """From [before, own elements, ...] to [all elements, before, ...]."""
        parts = np.ascontiguousarray(parts.swapaxes(0, 1))
        if not self._is_shared:
            return parts
        whole, comm = np.empty((self._axis.elements, *parts.shape[1:])), self._grid.comm
        with LEDGER.timing("communication"):
            comm.Allgather(parts, whole)
        LEDGER.counts.update(messages=comm.size - 1, bytes=parts.nbytes * (comm.size - 1))
        return whole

    def _factorise(self, ends: Ends) -> None:
        elements, own, sigma = self._elements, self._own, self._sigma
        self._inverse = np.add(elements.eigenvalues[own, :, None], sigma)
        np.reciprocal(self._inverse, out=self._inverse)
        first, second = self._overlaps = elements.overlaps[own].transpose(2, 0, 1)
        products = np.stack(
            [-first * second, first * (first + second), second * (first + second)], 1
        )
        parts = elements.storage[own, :, None] - sigma * (products @ self._inverse)
        couplings, lower, upper = np.moveaxis(
            self._whole(elements.stiffness[own, :, None] + sigma * parts), 2, 0
        )
        sums = np.concatenate([lower, upper[-1:]])
        sums[1:-1] += upper[:-1]
        self._pivots, self._carried = np.zeros_like(sums), np.zeros_like(couplings)
        is_fixed = [end == math.inf for end in ends]
        sums[0] += 0 if is_fixed[0] else ends[0]
        sums[-1] += 0 if is_fixed[1] else ends[1]
        for j, coupling in enumerate(couplings):
            if j or not is_fixed[0]:
                self._pivots[j] = 1 / (sums[j] + coupling)
                self._carried[j] = coupling * self._pivots[j]
            sums[j + 1] += self._carried[j] * sums[j] if j or not is_fixed[0] else coupling
        if not is_fixed[1]:
            np.divide(1, sums[-1], out=self._pivots[-1], where=sums[-1] != 0)
        #: The line on which nothing fixes the level, as for the mean of the pressure.
        self._floating = np.argwhere(sums[-1] == 0) if not is_fixed[1] else np.empty((0, 2), int)

    def __call__(self, source: Array, out: Array) -> None:
        """It overwrites `source`."""
        elements, own, sigma = self._elements, self._own, self._sigma
        before, size, after = source.shape
        shape = (before, size // self._axis.block, self._axis.block, after)
        elements.forward(source, out, own)
        parts, solved = out.reshape(shape), source.reshape(shape)
        modes = np.multiply(parts[:, :, 2:], self._inverse, out=solved[:, :, 2:])
        loads = self._whole(parts[:, :, :2] - sigma * (self._overlaps.swapaxes(0, 1) @ modes))
        ends = self._sweep(loads)
        solved[:, :, 0], solved[:, :, 1] = (x[own].swapaxes(0, 1) for x in (ends[:-1], ends[1:]))
        np.matmul(elements.overlaps[own], sigma * solved[:, :, :2], out=parts[:, :, 2:])
        parts[:, :, 2:] *= self._inverse
        modes -= parts[:, :, 2:]
        elements.backward(source, out, own)
        for line, column in self._floating:
            out[line, :, column] -= self._mean(out[line, :, column])

    def _sweep(self, loads: Array) -> Array:
        values = np.concatenate([loads[:, :, 0], loads[-1:, :, 1]])
        values[1:-1] += loads[:-1, :, 1]
        for j, carried in enumerate(self._carried):
            values[j + 1] += carried * values[j]
        values *= self._pivots
        for j in reversed(range(len(self._carried))):
            values[j] += self._carried[j] * values[j + 1]
        return values

    def _mean(self, line: Array) -> float:
        weights = _by_element(self._axis.weights, self._axis)[self._own].ravel()
        part = float(weights @ line) / self._axis.length
        return float(total(self._grid.comm, part)) if self._is_shared else part
