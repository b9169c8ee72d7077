"""Linear maps along one axis of an array, each a matrix product or an FFT.

An array is viewed as [before, along, after], so one routine serves every axis in 2D and 3D.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from parspec import kernels
from parspec.arrays import Array
from parspec.grid.fusion import flush
from parspec.grid.pointwise import aligned

#: OpenBLAS takes a shorter dot product on one thread.
_THREADED_DOT = 10_000


def folds(size: int) -> bool:
    """Whether products along a walled axis of this many nodes take half the flops."""
    return bool(kernels.compiled) and size >= 12


class LineMap(Protocol):
    #: Floating-point operations for each node.
    flops: float

    def __call__(self, source: Array, out: Array) -> None:
        """Write the map of `source` to `out`. Both are contiguous."""


class Dense:
    def __init__(self, matrix: Array) -> None:
        self._matrix = np.ascontiguousarray(matrix)
        self._transposed = np.ascontiguousarray(matrix.T)
        self.flops = 2.0 * matrix.shape[1]

    def __call__(self, source: Array, out: Array) -> None:
        flush()
        if source.shape[2] == 1:
            np.matmul(source[:, :, 0], self._transposed, out=out[:, :, 0])
        else:
            np.matmul(self._matrix, source, out=out)


def parity_bases(size: int) -> tuple[Array, Array]:
    """Orthonormal columns that span the even and the odd vectors about the middle."""
    identity = np.eye(size)
    even = (identity + identity[::-1])[:, : (size + 1) // 2]
    odd = (identity - identity[::-1])[:, : size // 2]
    return even / np.linalg.norm(even, axis=0), odd / np.linalg.norm(odd, axis=0)


class Kind(NamedTuple):
    """What a mirror-symmetric matrix maps. A derivative turns each parity into the other."""

    from_nodes: bool = True
    to_nodes: bool = True
    differentiates: bool = False


class Folded:
    """A matrix that respects the mirror symmetry of the nodes, as two products of half its size.

    A nodal vector f is folded into its even part f[i] + f[n-1-i] and its odd part
    f[i] − f[n-1-i]. A modal vector has its even modes first, and so is folded already.
    """

    def __init__(self, matrix: Array, kind: Kind) -> None:
        size = len(matrix)
        evens, odds = (size + 1) // 2, size // 2
        even, odd = slice(evens), slice(evens, None)
        if kind.from_nodes:
            # f = (even part + odd part)/2, and the middle node is counted twice in the even part.
            mirror = matrix[:, ::-1]
            matrix = np.hstack([(matrix + mirror)[:, even], (matrix - mirror)[:, :odds]]) / 2
            matrix[:, odds:evens] /= 2
        if kind.to_nodes:
            mirror = matrix[::-1]
            matrix = np.vstack([(matrix + mirror)[even], (matrix - mirror)[:odds]]) / 2
        columns = (odd, even) if kind.differentiates else (even, odd)
        halves = np.zeros((2, -(-evens // 8) * 8, evens))
        for half, block in zip(
            halves, (matrix[even, columns[0]], matrix[odd, columns[1]]), strict=True
        ):
            half[: block.shape[0], : block.shape[1]] = block
        self._matrices = aligned((2, len(halves[0]) // 8, evens, 8))
        self._matrices[...] = halves.reshape(2, -1, 8, evens).swapaxes(2, 3)
        self._kind, self.flops = kind, float(size)

    def __call__(self, source: Array, out: Array) -> None:
        kernels.compiled.folded(self._matrices, self._kind, source, out, source.shape)


def mirrored(matrix: Array, kind: Kind) -> LineMap:
    """The faster form of a matrix that has the symmetry that `Folded` needs."""
    return Folded(matrix, kind) if folds(len(matrix)) else Dense(matrix)


def padded(matrices: Array) -> Array:
    """With zero rows up to a multiple of 4, as the kernels take them."""
    padding = [(0, 0)] * (matrices.ndim - 2) + [(0, -matrices.shape[-2] % 4), (0, 0)]
    return np.ascontiguousarray(np.pad(matrices, padding))


class Blocks:
    """A matrix for each element, so that a line may be cut at any edge."""

    def __init__(self, matrices: Array) -> None:
        self.matrices, self._block = np.ascontiguousarray(matrices), matrices.shape[-1]
        self.padded, self.flops = padded(matrices), 2.0 * self._block

    def __call__(self, source: Array, out: Array, elements: slice = slice(None)) -> None:
        before, size, after = source.shape
        shape = before, size // self._block, self._block, after
        if kernels.compiled:
            kernels.compiled.blocks(self.padded[elements], source, out, shape)
        elif after == 1:
            source, out = (array.reshape(shape[:3]).swapaxes(0, 1) for array in (source, out))
            np.matmul(source, self.matrices[elements].swapaxes(1, 2), out=out)
        else:
            np.matmul(self.matrices[elements], source.reshape(shape), out=out.reshape(shape))


def contract(vector: Array, lines: Array) -> Array:
    """Σ_i vector_i lines[:, i, :]"""
    if not (kernels.compiled and lines.flags.c_contiguous):
        flush()
        return vector @ lines
    sums = np.empty(lines.shape[::2])
    kernels.compiled.contract(vector, lines, sums, lines.shape)
    return sums


def dot(vector: Array, values: Array) -> float:
    """Σ vector · values. BLAS would wake its threads for long ones, which then spin beside ours."""
    if vector.size < _THREADED_DOT:
        return float(vector.ravel().dot(values.ravel()))
    return float(contract(vector.ravel(), values.ravel()[None, :, None]).item())


def by_element(matrix: Array, factors: Array, kind: Kind) -> LineMap:
    """A mirror-symmetric matrix in each element, times that element's factor."""
    if len(factors) == 1:
        return mirrored(factors[0] * matrix, kind)
    return Blocks(factors[:, None, None] * matrix)


class InPlace:
    """A map given as a function that overwrites its argument, as the FFTs do."""

    def __init__(self, transform: Callable[[Array], None], flops: float) -> None:
        self._transform, self.flops = transform, flops

    def __call__(self, source: Array, out: Array) -> None:
        flush()
        np.copyto(out, source)
        self._transform(out)


def along(line: LineMap, vectors: Array) -> Array:
    """The map of each column of `vectors`."""
    out = np.empty((1, *vectors.shape))
    line(np.ascontiguousarray(vectors)[None], out)
    flush()  # in a fused block, a table of a slab's size would wait like a field
    return out[0]
