"""Solves the linearised equations of an orbit by shooting.

A change x at the start comes back after a period as  Φ x + g,  where g is what the loads bring. So
GMRES solves (1 − Φ) x = g, and each product is one pass over the period. Most multipliers are near
0, and so it needs about as many passes as there are others. What it has learnt of those
preconditions the next solve.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.linear.krylov import Action, Krylov, Shell, shell_matrix
from parspec.orbits.neutral import Neutral
from parspec.orbits.tangent import Tangent
from parspec.parallel.collective import agreed, total
from parspec.parallel.progress import Interrupted
from parspec.parallel.runtime import Comm

#: The passes are so many times as exact as the solve is to be.
_INNER = 20.0
_MOST_PASSES = 150
#: The solves that are remembered. They are forgotten if a unit has changed by the second factor.
_REMEMBERED, _RESCALED = 6, 4.0
#: Directions whose image is below this part of the largest are left out.
_SINGULAR = 1e-5


class Number(NamedTuple):
    """An unknown μ, which adds  μ · loads  to the loads. Its condition is

    row · (the change at the stages) + corners · (all the numbers) = target
    """

    loads: Array
    #: For the unknowns that have a time derivative.
    row: Array
    corners: Sequence[float] = ()
    target: float = 0.0


class Update(NamedTuple):
    stages: Array
    numbers: list[float]
    #: For each neutral direction, the multiple of it by which the period fails to close.
    gaps: list[float]


class Shooting:
    def __init__(self, comm: Comm) -> None:
        self._comm, self._units, self._count = comm, np.zeros(0), -1
        #: The inverse so far is  1 + Σ leftᵀ right.
        self._learnt: list[tuple[Array, Array]] = []

    def _inverse(self, vector: Array, out: Array) -> None:
        out[...] = vector
        for left, right in self._learnt:
            out += total(self._comm, right @ vector) @ left

    def _learn(self, vectors: Array, images: Array) -> None:
        """From now on it takes those images to those vectors."""
        gram = total(self._comm, images @ images.T)
        right = agreed(self._comm, np.linalg.pinv(gram, _SINGULAR**2, hermitian=True)) @ images
        left = np.empty(vectors.shape)
        for image, out in zip(images, left, strict=True):
            self._inverse(image, out)
        self._learnt.append((vectors - left, right))

    def solve(
        self,
        tangent: Tangent,
        loads: Array | None,
        numbers: Sequence[Number],
        neutrals: Sequence[Neutral],
        amplitude: float,
        rtol: float,
    ) -> Update:
        """A change by the `amplitude` times the units counts as much as one of a number by 1."""
        comm, rows, grid = self._comm, tangent.rows, tangent.grid
        units, count = (
            amplitude * tangent.units * math.sqrt(math.prod(grid.global_shape)),
            len(numbers) + len(neutrals),
        )
        is_alike = (count, units.shape) == (self._count, self._units.shape) and len(
            self._learnt
        ) < 2 * _REMEMBERED
        if not (is_alike and np.abs(np.log(units / self._units)).max() < math.log(_RESCALED)):
            self._units, self._count, self._learnt = units, count, []
        units, shape, size = self._units, (len(rows), *grid.shape), len(rows) * grid.size
        reduced, passes = (
            [tangent.reduced(own.loads) for own in numbers],
            list[tuple[Array, Array]](),
        )

        def split(vector: Array) -> tuple[Array, Array]:
            """Rank 0 alone has the numbers."""
            values = total(comm, vector[size:] if comm.rank == 0 else np.zeros(count))
            return vector[:size].reshape(shape) * units, values

        def joined(change: Array, values: Sequence[float]) -> Array:
            return np.append(change / units, values if comm.rank == 0 else [])

        def evolved(start: Array, values: Array, more: Array | None) -> Array:
            pushes = [value * own for value, own in zip(values, reduced, strict=False)]
            pushes += [] if more is None else [more]
            return tangent.evolve(start, np.sum(pushes, axis=0) if pushes else None, rtol / _INNER)

        def sums(start: Array, stages: Array) -> Array:
            own = [np.vdot(number.row, stages[:, :, rows]) for number in numbers]
            return total(
                comm, np.array(own + [np.vdot(neutral.row, start) for neutral in neutrals])
            )

        def multiply(vector: Array, out: Array) -> None:
            start, values = split(vector)
            found = sums(start, stages := evolved(start, values, None))
            found[: len(numbers)] += [
                np.dot(own.corners, values[: len(own.corners)]) for own in numbers
            ]
            gaps = sum(
                gap * own.direction
                for gap, own in zip(values[len(numbers) :], neutrals, strict=True)
            )
            out[...] = joined(start - stages[-1, -1, rows] - gaps, found.tolist())
            passes.append((vector.copy(), out.copy()))

        still, given = np.zeros(shape), None if loads is None else tangent.reduced(loads)
        targets = np.array([own.target for own in numbers] + [own.lack for own in neutrals])
        right = joined(still, targets.tolist())
        if given is not None:
            forced = evolved(still, np.zeros(0), given)
            right = joined(forced[-1, -1, rows], (targets - sums(still, forced)).tolist())
        start, values = split(self._by_gmres(multiply, right, rtol))
        if passes:
            self._learn(*map(np.array, zip(*passes, strict=True)))
        whole = [value * own.loads for value, own in zip(values, numbers, strict=False)]
        whole += [] if loads is None else [loads]
        stages = tangent.completed(evolved(start, values, given), np.sum(whole, axis=0))
        return Update(stages, values[: len(numbers)].tolist(), values[len(numbers) :].tolist())

    def _by_gmres(self, multiply: Action, right: Array, rtol: float) -> Array:
        matrix = shell_matrix(self._comm, multiply, right.shape)
        krylov = Krylov(
            "shooting_", matrix, Shell(self._inverse, right.shape), {"ksp_pc_side": "right"}
        )
        try:
            krylov.limit(_MOST_PASSES)
            return krylov.solve(right, rtol).copy()
        except (SolverError, Interrupted):
            self._learnt = []
            raise
        finally:
            krylov.close()
            matrix.destroy()
