"""The modes of an axis whose elements are all alike, at a small part of a full matrix's cost.

Such a mode is a Bloch wave. In element e of E, with the even and odd parts a and b of one shape,

    v = cos(θ (e + ½) − φ) a + sin(θ (e + ½) − φ) b

φ is 0 at a lower Neumann end and π/2 at a Dirichlet one. θ is k π / E, or (k + ½) π / E if the ends
differ. v is continuous if a sin(θ/2) + b cos(θ/2) = 0 at the element's upper end, which leaves a
small eigenproblem for each θ. The waves θ = 0 and θ = π each lack one part, so they share a place.
"""

import math

import numpy as np

from parspec import kernels
from parspec.arrays import Array
from parspec.grid.axis import Ends, Modes, Once
from parspec.grid.lines import padded, parity_bases

#: Values that are taken through all three products at a time, so that they stay in the cache.
_CHUNK = 2**15
#: With fewer lines than this at a time, BLAS spends its time on starting.
_LEAST_LINES = 32
#: Small products are about this much slower for each flop than one with the whole matrix.
_SLOWER = 2.5


def bloch_flops(elements: int, block: int) -> float:
    """For each node."""
    return 2.0 * (elements + 2 * block)


def is_faster(elements: int, block: int) -> bool:
    """Than a folded product. The modes are in another order, so no processor may have a say."""
    return _SLOWER * bloch_flops(elements, block) <= elements * block


def _waves(count: int, ends: Ends) -> tuple[Array, Array, Array]:
    """θ, and the orthonormal columns that multiply the even and the odd parts."""
    angles = (np.arange(count) + 0.5 * (ends[0] != ends[1])) * math.pi / count
    phases = np.outer(np.arange(count) + 0.5, angles) - math.pi / 2 * bool(ends[0])
    even, odd = np.cos(phases), np.sin(phases)
    if ends[0] == ends[1]:
        (even if ends[0] else odd)[:, 0] = (-1.0) ** np.arange(count)
    return angles, even / np.linalg.norm(even, axis=0), odd / np.linalg.norm(odd, axis=0)


def _shapes(derivative: Array, weights: Array, angles: Array, ends: Ends) -> tuple[Array, Array]:
    """For each θ, the eigenvalues and the shapes, found as in `stiffness_modes`."""
    size, root = len(weights), np.sqrt(weights)
    eigenvalues = np.full((len(angles), size), 1 / weights.sum() ** 2)
    shapes = np.zeros((len(angles), size, size))
    for k, angle in enumerate(angles):
        basis = np.eye(size)
        if angle:
            basis[[0, -1], 0] = math.cos(angle / 2 - math.pi / 4), math.cos(angle / 2 + math.pi / 4)
        basis = basis[:, :-1] if angle else basis[:, 1:-1] if ends[0] else basis
        _, singular, right = np.linalg.svd((root[:, None] * derivative / root) @ basis)
        eigenvalues[k, : len(singular)] = singular[::-1] ** 2
        shapes[k, :, : len(singular)] = basis @ right[::-1].T / root[:, None]
    if ends == (0, 0):
        eigenvalues[0, 0] = 0  # the constant
    return eigenvalues, shapes


class _Stages:
    """A product within the elements, one across them for each parity, and another within."""

    def __init__(self, first: Array, across: list[Array], last: Array, is_nodal: bool) -> None:
        self._first, self._last = np.ascontiguousarray(first), np.ascontiguousarray(last)
        self._across, self._is_nodal = list(map(np.ascontiguousarray, across)), is_nodal
        self._shape = len(across[0]), first.shape[-1]
        self._plan = *self._folded(), is_nodal
        self.flops = bloch_flops(*self._shape)

    def _folded(self) -> tuple[Array, Array, Array, int]:
        """The kernel takes plain sums and differences for the parts. If each wave is even or odd
        about the middle of the axis, it does the same with the elements, and sorts the waves so.
        """
        count, is_nodal = self._shape[0], self._is_nodal
        rows = np.array([own.T if is_nodal else own for own in self._across])
        is_odd = np.einsum("pke,pke->pk", rows, rows[..., ::-1]) < 0
        signs = np.where(is_odd, -1, 1)[..., None]
        evens = (count + 1) // 2 if np.allclose(rows[..., ::-1], signs * rows) else count
        waves = np.argsort(is_odd, kind="stable").astype(np.int64)
        halves = [
            own[some, : len(some)]
            for own, order in zip(rows, waves, strict=True)
            for some in np.split(order, [evens])
        ]
        across = np.concatenate([padded(own.T if is_nodal else own).ravel() for own in halves])
        if is_nodal:
            return padded(abs(self._last).max(axis=0)[:, None] * self._first), across, waves, evens
        return padded(self._last * abs(self._first).max(axis=1)), across, waves, evens

    def __call__(self, source: Array, out: Array) -> None:
        (count, block), (before, size, after) = self._shape, source.shape
        if kernels.compiled:
            shape = before, count, block, after
            kernels.compiled.bloch(*self._plan, source, out, shape)
            return
        sources, outs = (array.reshape(before, count, block, after) for array in (source, out))
        if after == 1:
            sources, outs = sources.swapaxes(0, 3), outs.swapaxes(0, 3)
        width = min(max(_CHUNK // size, _LEAST_LINES), sources.shape[3]) or 1
        depth = max(_CHUNK // (size * width), 1)
        memory = np.empty((2, size * width * depth))
        for i in range(0, len(sources), depth):
            for j in range(0, sources.shape[3], width):
                part = np.s_[i : i + depth, ..., j : j + width]
                self._apply(sources[part], outs[part], memory)

    def _apply(self, source: Array, out: Array, memory: Array) -> None:
        inner, outer = memory[:, : source.size].reshape(2, *source.shape[:2], -1)
        evens = (source.shape[2] + 1) // 2 * source.shape[3]
        np.matmul(self._first, source, out=inner.reshape(source.shape))
        for matrix, part in zip(self._across, (slice(evens), slice(evens, None)), strict=True):
            np.matmul(matrix, inner[..., part], out=outer[..., part])
        np.matmul(self._last, outer.reshape(source.shape), out=out)
        if self._is_nodal:  # the copies of a node are to be equal to the last bit
            out[:, 1:, 0] = out[:, :-1, -1]


def bloch_modes(derivative: Array, weights: Array, count: int, ends: Ends, once: Once) -> Modes:
    """From the derivative and the weights of one of `count` elements. Each end is 0 or infinite."""
    angles, even, odd = once(lambda: _waves(count, ends))
    eigenvalues, shapes = once(lambda: _shapes(derivative, weights, angles, ends))
    parts = np.hstack(parity_bases(len(weights)))

    def forward(shapes: Array, across: list[Array]) -> _Stages:
        return _Stages(parts.T, across, shapes.swapaxes(1, 2) * weights @ parts, False)

    return Modes(
        eigenvalues.ravel(),
        forward(shapes, [even.T, odd.T]),
        _Stages(parts.T @ shapes, [even, odd], parts, True),
        forward(derivative @ shapes, [odd.T, even.T]),
    )
