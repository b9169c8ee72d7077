"""The eigenvectors of a one-dimensional stiffness matrix."""

import math

import numpy as np

from parspec.arrays import Array
from parspec.grid.axis import Axis, Ends, Modes, Once
from parspec.grid.lines import Dense, along, parity_bases


def _continuous_bases(axis: Axis, root: Array, symmetric: bool) -> list[tuple[Array, int]]:
    """Orthonormal columns that span W^½ times the continuous fields, and the places that they fill.

    If `symmetric`, there is one set for the even fields and one for the odd.
    """
    basis, interfaces = np.diag(root), axis.interfaces
    basis[:, interfaces] += basis[:, interfaces + 1]
    basis = np.delete(basis, interfaces + 1, axis=1)
    basis /= np.linalg.norm(basis, axis=0)
    if not symmetric:
        return [(basis, axis.size)]
    even, odd = parity_bases(basis.shape[1])
    return [(basis @ even, (axis.size + 1) // 2), (basis @ odd, axis.size // 2)]


def stiffness_modes(
    axis: Axis, derivative: Array, weights: Array, ends: Ends, symmetric: bool = False
) -> tuple[Array, Array]:
    """Eigenvalues and continuous V with Vᵀ Dᵀ W D V = diag(eigenvalues) and Vᵀ W V = I.

    The singular values of R = W^½ D W^−½ keep the low eigenvalues of Rᵀ R to twice as many
    digits as an eigensolver would. Signs, and the bases of repeated eigenvalues, depend on the
    processor, so one rank must find them for all.
    """
    size, root = len(weights), np.sqrt(weights)
    rows, free = [root[:, None] * derivative / root], np.ones(size, bool)
    for node, transfer in zip((0, size - 1), ends, strict=True):
        free[node] = transfer < math.inf
        if free[node]:
            rows.append(math.sqrt(transfer / weights[node]) * np.eye(1, size, node))
    eigenvalues, vectors, start = np.full(size, axis.length**-2), np.zeros((size, size)), 0
    for basis, places in _continuous_bases(axis, root, symmetric):
        kept = basis[:, ~basis[~free].any(axis=0)]
        if kept.size:
            _, singular, right = np.linalg.svd(np.vstack(rows) @ kept, full_matrices=False)
            place = slice(start, start + len(singular))
            eigenvalues[place], vectors[:, place] = singular[::-1] ** 2, kept @ right[::-1].T
        start += places
    if ends == (0, 0):
        eigenvalues[0] = 0  # the constant
    vectors /= root[:, None]
    vectors[axis.interfaces + 1] = vectors[axis.interfaces]
    return eigenvalues, vectors


def weighted_modes(axis: Axis, ends: Ends, coefficient: Array, once: Once) -> Modes:
    """The modes of −(λ f')' = μ λ f, for a coefficient λ that varies along the axis."""
    derivative = along(axis.derivative, np.eye(axis.size))
    eigenvalues, vectors = once(
        lambda: stiffness_modes(axis, derivative, axis.weights * coefficient, ends)
    )
    return Modes(eigenvalues, Dense(vectors.T * axis.weights), Dense(vectors))
