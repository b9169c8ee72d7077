"""Solves with one Jacobian after another, by GMRES with the preconditioner that costs least.

LU factors make each solve cheap, but have a price. So whatever preconditioner is at hand, a field
split or the factors of an earlier Jacobian, is kept until the iterations that new factors would
have saved add up to that price. No guess about the solves to come can then cost more than twice
what the best choice would.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Solver
from parspec.checks.factors import Cost, cost_of
from parspec.checks.resources import room_for_factors
from parspec.equations.term import Role
from parspec.linear.fixed_point import FixedPoint
from parspec.linear.krylov import MOST_ITERATIONS, Krylov, KrylovFailure, Shell, shell_matrix
from parspec.linear.options import has_mumps
from parspec.linear.solver import SolveCounts
from parspec.parallel.collective import agreed, total
from parspec.parallel.options import has_options
from parspec.parallel.progress import PROGRESS
from parspec.parallel.runtime import Comm, require_countable
from parspec.parallel.timers import TIMERS
from parspec.system.assembly import couplings_of
from parspec.system.jacobian import Jacobian
from parspec.system.units import Units
from parspec.system_solvers.factors import Factors, assembled_terms
from parspec.system_solvers.field_split import FieldSplit

#: The iterations with new factors, counting the first solve with them; and in the mean with factors
#: that are kept while the Jacobian changes.
_FRESH, _KEPT = 2.0, 5.0
#: A field split, or old factors, is not worth trying with fewer iterations than this.
_LEAST_SPLIT, _LEAST_KEPT = 20, 4
#: `ilu` and `block` get one more level of fill whenever GMRES needs more iterations than this, up
#: to the second number. The first level already fills each element in 2D.
_SLOW_ILU, _MOST_LEVELS = 250, 3
#: Up to so many numbers keep their responses. With more, memory counts for more than a second
#: solve.
_MOST_RESPONSES = 8
#: Rounding lets the error of a solve fall no further.
_LEAST_RTOL = 1e-12
#: GMRES looks for a signal once in so many iterations.
_BEAT_EVERY = 10


class JacobianSolver:
    """It owns PETSc objects, which `close` frees. Their options start with `prefix`."""

    def __init__(
        self, comm: Comm, settings: Solver, prefix: str, counts: SolveCounts, label: str
    ) -> None:
        self._comm, self._prefix, self._counts, self._label = comm, prefix, counts, label
        self._choice = settings.preconditioner
        self._split = FieldSplit(prefix, self._choice)
        self._factors: Factors | None = None
        self._is_spent, self._is_tuned = (
            False,
            has_options(f"{prefix}ksp_") or has_options(f"{prefix}pc_"),
        )
        self._krylov: Krylov | None = None
        self._shape: object = None
        self._solves = 1
        self._coupling: tuple[Array, Array | None] | None = None
        #: Whether it has turned to factors, and the seconds by which new ones would have been
        #: faster.
        self.has_factors, self.debt = self._choice in ("lu", "ilu", "block"), 0.0
        #: The levels of fill of `ilu` and `block`.
        self._levels = 0
        #: Gives what is to be factorised in place of the present Jacobian, if anything.
        self.stand_in: Callable[[], tuple[Jacobian, Units] | None] = lambda: None
        #: The predicted seconds of all its work so far.
        self.work = 0.0
        #: How many solvers like it must find room for their factors.
        self.copies = 1
        #: It changes whenever the preconditioner does.
        self.turn = 0

    def use(self, jacobian: Jacobian, units: Units, solves: int = 1) -> None:
        """For about so many solves."""
        self._solves, self._is_fresh, self._coupling = solves, False, None
        self._take(jacobian, units)
        #: Whether the factors are of this very Jacobian, so that `estimate` is the solution.
        self.is_direct = False
        self._base = self.cost.iteration * (_FRESH if self.has_factors or solves > 1 else _KEPT)
        is_usable = self._factors and not self._is_spent and self._factors.fits(jacobian)
        least, iteration = float(_LEAST_SPLIT), self.cost.split_iteration
        if self.has_factors:
            least, iteration = _LEAST_KEPT if is_usable else math.inf, self.cost.iteration
        if self._choice in ("ilu", "block") or self._budget(iteration) < least:
            self._factorise()
        elif not self.has_factors:
            self._split.set_up(jacobian, units)
        self.turn += 1

    def _take(self, jacobian: Jacobian, units: Units) -> None:
        unknowns = jacobian.unknowns
        self.jacobian, self._condensed = jacobian, jacobian.condensed
        self.scale(units)
        self._size = unknowns.count * unknowns.grid.size
        if (
            shape := (unknowns.count, unknowns.grid.global_shape, len(jacobian.borders))
        ) != self._shape:
            self._shape = shape
            self._close_krylov()
            self.cost, self._fits = self._predicted()

    def _predicted(self) -> tuple[Cost, bool]:
        """The cost of LU factors, and whether the solver may turn to them."""
        unknowns, box = self.jacobian.unknowns, self.jacobian.unknowns.box
        require_countable(unknowns.count * math.prod(box.global_shape))
        couplings = couplings_of(unknowns, assembled_terms(self.jacobian, "lu"))
        per_node = sum(math.prod(box.axes[a].block for a in axes) for *_, axes in couplings)
        fields = unknowns.count - len(unknowns.of(Role.OUTFLOW))
        cost = cost_of(box.domain, fields, per_node, self._comm.size, has_mumps(), self._solves)
        is_free = self._choice == "auto" and self.copies * cost.bytes < room_for_factors(
            unknowns.physics.case, self._comm
        )
        return cost, is_free or self._choice == "lu"

    def _iteration(self) -> float:
        """Its seconds."""
        if self.has_factors and self._choice in ("auto", "lu"):
            return self.cost.iteration
        return self.cost.split_iteration * (2 if "low-order" in self._split.name else 1)

    def _budget(self, iteration: float) -> int:
        """The iterations, of so many seconds each, after which it would be better to make new
        factors.
        """
        if self._choice in ("ilu", "block"):
            return _SLOW_ILU if self._levels < _MOST_LEVELS else MOST_ITERATIONS
        if self._is_fresh or not self._fits:
            return MOST_ITERATIONS
        price = self.cost.factorisation + self.cost.first * (not self.has_factors)
        seconds = self._base + (price - self.debt) / max(self._solves, 1)
        return min(int(seconds / iteration), MOST_ITERATIONS - 1)

    def _factorise(self) -> None:
        self._split.close()
        self.has_factors, self.debt, self._is_fresh, self._coupling = True, 0.0, True, None
        self._base, self.turn = _FRESH * self.cost.iteration, self.turn + 1
        self.work += self.cost.factorisation
        stand_in = self.stand_in()
        is_whole = self.factorise(*(stand_in or (self.jacobian, self.units)))
        is_whole = is_whole and not self._condensed.left_out
        self.is_direct = is_whole and self.is_exact and not (stand_in or self._is_tuned)

    def factorise(self, jacobian: Jacobian, units: Units) -> bool:
        """This Jacobian's factors become those at hand. Returns whether they have all of it."""
        if self._shape is None:
            self._take(jacobian, units)
        kind = "lu" if self._choice == "auto" else self._choice
        self._is_spent = False
        self._factors = self._factors or Factors(kind, self._prefix, self.cost.package)
        with TIMERS.timing("solves"):
            return self._factors.factorise(jacobian, units, self._levels)

    def forget_factors(self) -> None:
        """The next Jacobian gets its own."""
        self._is_spent = True

    @property
    def has_better(self) -> bool:
        """For a caller with an iteration of its own: whether `give_way` has factors to turn to."""
        if self._choice in ("ilu", "block"):
            return self._levels < _MOST_LEVELS
        return self._fits and not self._is_fresh

    def give_way(self) -> None:
        self._levels += self._choice in ("ilu", "block")
        self._factorise()

    @property
    def name(self) -> str:
        return self._preconditioner.name

    def memory(self) -> dict[str, Any]:
        """What its next choices depend on, but for the factors themselves."""
        return {"has_factors": self.has_factors, "debt": self.debt, "levels": self._levels}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self.has_factors, self.debt, self._levels = (memory[key] for key in self.memory())

    @property
    def _preconditioner(self) -> Factors | FieldSplit:
        return self._factors if self._factors and self.has_factors else self._split

    @property
    def is_exact(self) -> bool:
        """Whether `estimate` errs by no more than a small factor."""
        return self.has_factors and self._choice in ("auto", "lu")

    # The preconditioner, with the numbers

    def _inverse(self, equations: Array) -> Array:
        self._preconditioner.apply(self.jacobian, equations, out := np.empty(equations.shape))
        return out

    def _responses(self, numbers: Array) -> Array:
        """The change of the fields that some values of the terms of low rank, and the borders, ask
        for.
        """
        jacobian, unknowns, first = self.jacobian, self.jacobian.unknowns, 0
        equations = np.zeros((unknowns.count, *unknowns.grid.shape))
        for own in jacobian.low_rank:
            equations.ravel()[:] += (
                own.columns @ numbers[first : (first := first + own.rows.shape[0])]
            )
        for column, number in zip(self._condensed.columns, numbers[first:], strict=False):
            equations += number * column
        return self._inverse(unknowns.joined(equations))

    def _find_coupling(self) -> tuple[Array, Array | None]:
        """The inverse of the numbers' Schur complement, and unless they are many their responses.

        With a rough preconditioner a border's could be near 0 by chance, so GMRES is left to it.
        """
        jacobian = self.jacobian
        corners = [-1.0] * sum(own.rows.shape[0] for own in jacobian.low_rank)
        corners += [border.corner for border in jacobian.borders] * self.is_exact
        matrix, responses = np.diag(corners), []
        for column, unit in zip(matrix.T, np.eye(len(corners)), strict=True):
            response = self._responses(unit)
            column -= np.concatenate(jacobian.sums(response))[: len(corners)]
            responses += [response] * (len(corners) <= _MOST_RESPONSES)
        try:
            inverse = agreed(self._comm, np.linalg.inv(matrix))
        except np.linalg.LinAlgError:
            raise KrylovFailure("the Jacobian is singular") from None
        return inverse, np.array(responses) if responses else None

    def estimate_condensed(self, right: Array) -> Array:
        """`estimate` for the condensed system, by the formula of Sherman, Morrison and Woodbury."""
        jacobian = self.jacobian
        equations, given = jacobian.split(right)
        fields = self._inverse(equations)
        if jacobian.low_rank or (jacobian.borders and self.is_exact):
            inverse, responses = self._coupling = self._coupling or self._find_coupling()
            misses = -np.concatenate(jacobian.sums(fields))
            misses[len(misses) - len(given) :] += given
            numbers = inverse @ misses[: len(inverse)]
            fields -= (
                self._responses(numbers)
                if responses is None
                else np.tensordot(numbers, responses, 1)
            )
            given = numbers[len(numbers) - len(given) :] if self.is_exact else given
        return np.append(fields, given) if len(given) else fields.ravel()

    def estimate(self, right: Array) -> Array:
        """Roughly the solution, by the preconditioner alone."""
        self.work += self._iteration()
        with TIMERS.timing("solves"):
            return self._condensed.completed(
                self.estimate_condensed(self._condensed.reduced(right)), right
            )

    # GMRES, whose vectors have no units. Rank 0 alone has the numbers.

    def scale(self, units: Units) -> None:
        self.units = units
        box, borders = self.jacobian.unknowns.box, len(self.jacobian.borders)
        # A number must count as much as all the nodes of a field.
        weight = [math.sqrt(math.prod(box.global_shape))] * borders
        self._columns = np.append(np.repeat(self.units.columns, box.size), np.reciprocal(weight))
        self._rows = np.append(np.multiply.outer(self.units.rows, box.all_weights), weight)

    def _whole(self, own: Array) -> Array:
        if not self.jacobian.borders:
            return own
        numbers = (
            own[self._size :] if self._comm.rank == 0 else np.zeros(len(self.jacobian.borders))
        )
        return np.append(own[: self._size], total(self._comm, numbers))

    def _multiply(self, vector: Array, out: Array) -> None:
        assert self._krylov
        if (count := self._krylov.iterations) % _BEAT_EVERY == _BEAT_EVERY - 1:
            PROGRESS.beat(f"iteration {count + 1} of a linear solve")
        operator, columns = self._part or self._condensed.operator, self._condensed.columns
        image = self.jacobian.product(operator, columns, self._whole(vector) * self._columns)
        np.multiply(image[: len(out)], self._rows[: len(out)], out=out)

    def _precondition(self, vector: Array, out: Array) -> None:
        image = self.estimate_condensed(self._whole(vector) / self._rows)
        np.divide(image[: len(out)], self._columns[: len(out)], out=out)

    def _made_krylov(self) -> Krylov:
        if not self._krylov:
            shape = (self._size + len(self.jacobian.borders) * (self._comm.rank == 0),)
            self._matrix = shell_matrix(self._comm, self._multiply, shape)
            self._krylov = Krylov(
                self._prefix, self._matrix, Shell(self._precondition, shape), {}, True
            )
        return self._krylov

    def solve(self, right: Array, rtol: float, estimate: Array | None = None) -> Array:
        """The error of `estimate` is to fall by `rtol`. A caller that has it, and will look at the
        residual anyway, gets it back if it is direct.
        """
        if self.is_direct and estimate is not None:
            self._counts.count("direct (lu)", 0)
            return estimate.copy()
        found = self._solved(right, rtol)
        if not (left_out := self._condensed.left_out):
            return found
        # GMRES finds the velocity with which those terms are to stand on the right.
        unknowns = self.jacobian.unknowns

        def response(velocity: Array) -> Array:
            fields = np.concatenate([np.zeros((unknowns.count, *unknowns.grid.shape)), velocity])
            load = np.append(-left_out.multiply(fields.ravel()), 0 * self.jacobian.split(right)[1])
            return self._solved(load, rtol)

        def velocity_of(solution: Array) -> Array:
            return self.jacobian.split(solution)[0][unknowns.count :]

        with closing(FixedPoint(self._comm, f"{self._prefix}frame_", np.ones(1))) as outer:
            velocity, _ = outer.error(
                velocity_of(found), lambda own, _: velocity_of(response(own)), rtol, 0.0
            )
        return found + response(velocity)

    def _solved(self, right: Array, rtol: float) -> Array:
        with TIMERS.timing("solves"):
            condensed = self._condensed.reduced(right)
            while (found := self._try(condensed, rtol)) is None:
                self.give_way()
            return self._condensed.completed(self._whole(found) * self._columns, right)

    def _try(self, right: Array, rtol: float) -> Array | None:
        """None if new factors would do better."""
        krylov, budget = self._made_krylov(), self._budget(self._iteration())
        if budget < _FRESH:
            return None
        may_give_way = krylov.limit(budget) and budget < MOST_ITERATIONS
        # A split hides the errors that stratification damps.
        rtol = max(
            rtol / (1 + (0 if self.has_factors else self._split.overshoot)), min(rtol, _LEAST_RTOL)
        )
        equations = self.jacobian.split(right)[0]
        self._part = None if self.has_factors else self._split.scalars_alone(equations)
        try:
            found = krylov.solve((right * self._rows)[: self._matrix.local_size[0]], rtol)
        except KrylovFailure:
            if not may_give_way:
                raise
            found = None
        finally:
            self._split.flow_follows = False
            seconds = (krylov.iterations + 1) * self._iteration()
            self.work, self._solves = self.work + seconds, self._solves - 1
            self.debt = max(self.debt + seconds - self._base, 0.0)
            self._counts.count(f"{self._label} with {self.name}", krylov.iterations)
        return found

    def _close_krylov(self) -> None:
        if self._krylov:
            self._krylov.close()
            self._matrix.destroy()
        self._krylov = None

    def close(self) -> None:
        self._close_krylov()
        self._split.close()
        if self._factors:
            self._factors.close()
