"""The Radau IIA method, which is collocation at the right Radau points of each interval.

With five stages it has order 9 at the intervals' ends. It is stable wherever the equations are,
damps what is stiff, and meets their constraints at every stage.
"""

import numpy as np
from numpy.polynomial import legendre

from parspec.arrays import Array

STAGES = 5
#: The start of an interval of length 1, and then its stages.
POINTS = np.array([0, *(np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]))[:-1] + 1) / 2, 1])
#: From the values at the points, or at the stages alone, to Legendre coefficients.
_TO_MODES = [np.linalg.inv(legendre.legvander(2 * POINTS[k:] - 1, STAGES - k)) for k in (0, 1)]
#: The row that gives the highest of them. Twice its square is the relative error of an interval.
HIGHEST = _TO_MODES[0][-1]
#: From the values at the points to the derivatives at the stages.
DERIVATIVE = 2 * legendre.legval(2 * POINTS[1:] - 1, legendre.legder(_TO_MODES[0])).T
#: Butcher's matrix A, whose last row is the rule of quadrature.
_BUTCHER = np.linalg.inv(DERIVATIVE[:, 1:])
WEIGHTS = _BUTCHER[-1]


def interpolation(at: float, with_start: bool) -> Array:
    """The weights of the points."""
    row = legendre.legval(2 * at - 1, _TO_MODES[not with_start])
    return row if with_start else np.append(0.0, row)


def _lower_factor(matrix: Array) -> Array:
    """Crout's, whose partner has 1 on its diagonal."""
    rest, lower = matrix.copy(), np.zeros(matrix.shape)
    for k in range(len(matrix)):
        lower[k:, k] = rest[k:, k]
        rest -= np.outer(rest[:, k], rest[k]) / rest[k, k]
    return lower


def _splitting() -> tuple[Array, Array]:
    """A basis S in which A = L U, and L has a constant diagonal. Each shear sets one entry of that.

    With L in place of A, the stages follow one from another, by solves with one matrix. That is
    exact for slow modes, and for stiff ones after five passes (Brugnano, Iavernaro and Magherini).
    """
    basis, mean = np.eye(STAGES), np.linalg.det(_BUTCHER) ** (1 / STAGES)
    for k in range(STAGES - 1):
        lower = _lower_factor(np.linalg.solve(basis, _BUTCHER @ basis))
        basis[:, k + 1] += basis[:, k] * (lower[k, k] - mean) / lower[k + 1, k]
    return basis, np.linalg.inv(_lower_factor(np.linalg.solve(basis, _BUTCHER @ basis)))


#: S, and L⁻¹.
BASIS, SWEEP = _splitting()
#: What takes the stages' equations to that sweep: those without a time derivative, and those with
#: one.
OF_CONSTRAINTS = np.linalg.inv(BASIS)
OF_DYNAMICS = SWEEP @ OF_CONSTRAINTS @ _BUTCHER
