"""Linear maps along one axis of an array, each a few BLAS or FFT calls.

An array is viewed as [before, along, after], so one routine serves every axis in 2D and 3D.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parspec.case.expression import Array

#: From this many nodes on, halving the flops gains more than the sums and differences cost.
FOLD_FROM = 60


class LineMap(Protocol):
    #: Floating-point operations for each node.
    flops: float

    def __call__(self, source: Array, out: Array, work: Array) -> None:
        """Write the map of `source` to `out`. `work` has two rows, each as large as `source`."""


class Dense:
    def __init__(self, matrix: Array) -> None:
        self._matrix = np.ascontiguousarray(matrix)
        self._transposed = np.ascontiguousarray(matrix.T)
        self.flops = 2.0 * matrix.shape[1]

    def __call__(self, source: Array, out: Array, work: Array | None = None) -> None:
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


class Folded:
    """A matrix that respects the mirror symmetry of the nodes, as two products of half its size.

    A nodal vector f is folded into its even part f[i] + f[n-1-i] and its odd part
    f[i] − f[n-1-i]. A modal vector has its even modes first, and so is folded already.
    A map from nodes to nodes is a derivative, which turns each parity into the other.
    """

    def __init__(self, matrix: Array, from_nodes: bool, to_nodes: bool) -> None:
        size = len(matrix)
        self._evens, self._odds = (size + 1) // 2, size // 2
        self._from_nodes, self._to_nodes = from_nodes, to_nodes
        even, odd = slice(self._evens), slice(self._evens, None)
        if from_nodes:
            # f = (even part + odd part)/2, and the middle node is counted twice in the even part.
            mirrored = matrix[:, ::-1]
            matrix = np.hstack([(matrix + mirrored)[:, even], (matrix - mirrored)[:, : self._odds]])
            matrix /= 2
            matrix[:, self._odds : self._evens] /= 2
        if to_nodes:
            mirrored = matrix[::-1]
            matrix = np.vstack([(matrix + mirrored)[even], (matrix - mirrored)[: self._odds]]) / 2
        self._swaps = from_nodes and to_nodes
        self._to_even = Dense(matrix[even, odd if self._swaps else even])
        self._to_odd = Dense(matrix[odd, even if self._swaps else odd])
        self.flops = float(size)

    def _halves(self, memory: Array, before: int, after: int) -> tuple[Array, Array]:
        split = before * self._evens * after
        end = split + before * self._odds * after
        return (
            memory[:split].reshape(before, self._evens, after),
            memory[split:end].reshape(before, self._odds, after),
        )

    def __call__(self, source: Array, out: Array, work: Array) -> None:
        before, _, after = source.shape
        evens, odds = self._evens, self._odds
        if self._from_nodes:
            even, odd = self._halves(work[0], before, after)
            np.add(source[:, :evens], source[:, : odds - 1 : -1], out=even)
            np.subtract(source[:, :odds], source[:, : evens - 1 : -1], out=odd)
        else:
            even, odd = source[:, :evens], source[:, evens:]
        if self._to_nodes:
            new_even, new_odd = self._halves(work[1], before, after)
        else:
            new_even, new_odd = out[:, :evens], out[:, evens:]
        self._to_even(odd if self._swaps else even, new_even)
        self._to_odd(even if self._swaps else odd, new_odd)
        if self._to_nodes:
            np.add(new_even[:, :odds], new_odd, out=out[:, :odds])
            np.subtract(new_even[:, :odds], new_odd, out=out[:, : evens - 1 : -1])
            if evens > odds:
                out[:, odds] = new_even[:, odds]


def mirrored(matrix: Array, from_nodes: bool, to_nodes: bool) -> LineMap:
    """The faster form of a matrix that has the symmetry that `Folded` needs."""
    return Folded(matrix, from_nodes, to_nodes) if len(matrix) >= FOLD_FROM else Dense(matrix)


class InPlace:
    """A map given as a function that overwrites its argument, as the FFTs do."""

    def __init__(self, transform: Callable[[Array], None], flops: float) -> None:
        self._transform, self.flops = transform, flops

    def __call__(self, source: Array, out: Array, work: Array | None = None) -> None:
        np.copyto(out, source)
        self._transform(out)


def along(line: LineMap, vectors: Array) -> Array:
    """The map of each column of `vectors`."""
    out = np.empty((1, *vectors.shape))
    line(np.ascontiguousarray(vectors)[None], out, np.empty((2, vectors.size)))
    return out[0]
