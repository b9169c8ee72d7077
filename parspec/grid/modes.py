"""The eigenvectors of a one-dimensional stiffness matrix."""

import math

import numpy as np

from parspec.arrays import Array
from parspec.grid.axis import Axis, Ends, Modes, Once
from parspec.grid.lines import Dense, along


def stiffness_modes(
    derivative: Array, weights: Array, ends: Ends, bases: list[Array]
) -> tuple[Array, Array]:
    """Eigenvalues and V with Dᵀ W D V = W V diag(eigenvalues) and Vᵀ W V = I, for each of some
    orthonormal `bases` in turn.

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
    eigenvalues, vectors, start = np.ones(size), np.zeros((size, size)), 0
    for basis in bases:
        kept = basis[:, ~basis[~free].any(axis=0)]
        if kept.size:
            _, singular, right = np.linalg.svd(np.vstack(rows) @ kept, full_matrices=False)
            place = slice(start, start + len(singular))
            eigenvalues[place], vectors[:, place] = singular[::-1] ** 2, kept @ right[::-1].T
        start += basis.shape[1]
    if ends == (0, 0):
        eigenvalues[0] = 0  # the constant
    return eigenvalues, vectors / root[:, None]


def weighted_modes(axis: Axis, ends: Ends, coefficient: Array, once: Once) -> Modes:
    """The modes of −(λ f')' = μ λ f, for a coefficient λ that varies along the axis."""
    identity = np.eye(axis.size)
    derivative = along(axis.derivative, identity)
    eigenvalues, vectors = once(
        lambda: stiffness_modes(derivative, axis.weights * coefficient, ends, [identity])
    )
    return Modes(eigenvalues, Dense(vectors.T * axis.weights), Dense(vectors))
