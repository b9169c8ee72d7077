"""Chooses the iteration of each implicit step, for `solver.iteration = "auto"`.

Picard's iteration is kept until what Newton's method would have saved pays for setting that up. It
is then tried again now and then, and the more seldom the more often it loses. All costs are
counted work at fixed prices, so the choice never depends on a clock.
"""

import math
from dataclasses import dataclass

from parspec.checks.factors import case_cost, fields_of
from parspec.checks.resources import room_for_factors
from parspec.linear.options import has_mumps
from parspec.model.model import Model

#: In products with the Jacobian: the rest of an iteration of Picard's, and of Newton's.
_PICARD_REST, _NEWTON_REST = 6.0, 25.0
#: A step of Newton's method takes about so many iterations, and each so many of GMRES with a field
#: split, or with factors. Those are made anew once in so many steps.
_NEWTON_ITERATIONS, _SPLIT_ITERATIONS, _KEPT_ITERATIONS, _LIFE = 3.0, 20.0, 4.0, 3.0
#: The seconds to compile the system.
_COMPILING = 0.03
#: The steps after which Picard's iteration is tried again: at first, and at most.
_FIRST_WAIT, _LONGEST_WAIT = 4, 256


@dataclass
class Standing:
    """Checkpoints keep it."""

    #: The seconds that Newton's method would have saved, and those of its latest steps.
    debt: float = 0.0
    newton: float = 0.0
    #: The steps that Newton's method has yet to take, and that it gets the next time.
    turns: int = 0
    wait: int = _FIRST_WAIT


class Choice:
    def __init__(self, model: Model, standing: Standing, is_linear: bool) -> None:
        self._model, self.standing, case = model, standing, model.case
        self._fields = fields = max(len(case.scalars), 1) if model.is_frozen else fields_of(case)
        self._cost = cost = case_cost(case, model.comm.size, has_mumps(), fields)
        room = room_for_factors(case, model.comm)
        #: Otherwise Newton's method is only for a step on which Picard's iteration fails.
        self._fits = room > 0
        solves = _SPLIT_ITERATIONS * cost.split_iteration
        kind = case.solver.preconditioner
        if kind == "lu" or (kind == "auto" and cost.bytes < room):
            solves = min(
                solves,
                _KEPT_ITERATIONS * cost.iteration + cost.factorisation / _LIFE / _NEWTON_ITERATIONS,
            )
        iterations = _NEWTON_ITERATIONS - is_linear
        self._predicted = iterations * (_NEWTON_REST * cost.product + solves)

    def _newton(self) -> float:
        return self.standing.newton or self._predicted

    def start(self) -> None:
        """Picard's iteration is about to begin."""
        self._before = self._solves()

    def _solves(self) -> float:
        """Of single fields so far, in the time of a product with each."""
        counts = self._model.counts
        return sum(
            2 * own.solves + 2.5 * own.iterations for name, own in counts.items() if name != "step"
        )

    def _excess(self, iterations: int) -> float:
        """The seconds of this step beyond those of Newton's method."""
        products = (self._solves() - self._before) / self._fields + _PICARD_REST * iterations
        return (products * self._cost.product - self._newton()) * self._fits

    def _price(self) -> float:
        return 0.0 if self.standing.newton else _COMPILING + min(self._cost.first, self._predicted)

    def is_too_dear(self, iterations: int) -> bool:
        """Whether to give up within a step, and so lose what has been done in it."""
        return self._excess(iterations) > self._newton() + self._price()

    def picard_took(self, iterations: int, has_failed: bool) -> None:
        own = self.standing
        own.debt = math.inf if has_failed else max(own.debt + self._excess(iterations), 0.0)
        if own.debt > self._price():
            own.debt, own.turns, own.wait = 0.0, own.wait, min(2 * own.wait, _LONGEST_WAIT)
        elif not own.debt:
            own.wait = _FIRST_WAIT

    def newton_took(self, iterations: int, solves: float) -> None:
        """`solves` are the seconds of its linear solves."""
        own, seconds = self.standing, solves + iterations * _NEWTON_REST * self._cost.product
        own.newton, own.turns = (
            (self._newton() * (_LIFE - 1) + seconds) / _LIFE,
            max(own.turns - 1, 0),
        )
