"""Makes a rate enter a step by its integral.

A scheme differences the integral I = ∫ rate dt as it does a stored amount. What goes in is then
exact for any step. That difference is a weighted mean of the rate over the latest intervals, which
a `StepTime` lists. At any other time, a rate has its plain value.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.errors import tentatively
from parspec.formulas.expression import ONE, ZERO, Formula, call, minus, number, over, plus, times
from parspec.formulas.program import Program
from parspec.formulas.step_time import StepTime
from parspec.timeline.panels import TERMS, Panels, resolved

TIME = Formula("t")
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(TERMS // 2)
#: Lobatto's rule of 5 points on [0, 1], whose ends lie just inside. The second row gives the
#: highest Legendre coefficient, whose square is about the rule's relative error.
_LOBATTO = (1 + np.array([-1 + 1e-12, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1 - 1e-12])) / 2
_LOBATTO_RULES = np.array([[9, 49, 64, 49, 9], [36, -84, 96, -84, 36]]) / 180
#: That coefficient is small enough at this part of the values. A step has at most so many pieces.
_SMOOTH, _MOST_PIECES = 1e-5, 100

Interval = Callable[[float, float], Value]


def _weighted(time: StepTime, mean: Interval) -> Value:
    """A constant stays exactly what it is."""
    (_, *latest), *earlier = time.window
    first = mean(*latest)
    return sum((share * (mean(start, stop) - first) for share, start, stop in earlier), first)


def factors_of(formula: Formula) -> Iterator[Formula]:
    if formula.function and formula.name in ("Mult", "USub", "UAdd", "Div"):
        first, *others = formula.arguments
        yield from factors_of(first)
        yield from [number(-1)] * (formula.name == "USub")
        for other in others:
            yield from [over(ONE, other)] if formula.name == "Div" else factors_of(other)
    else:
        yield formula


def structure(formula: Formula) -> Hashable:
    """Equal for formulas that are written alike."""
    if formula.function:
        return formula.function, *map(structure, formula.arguments)
    return formula.name or (formula.value if isinstance(formula.value, float) else id(formula))


class _Integrals:
    """Of many formulas of time at once, from their panels."""

    def __init__(self, panels: Sequence[Panels]) -> None:
        self._count = len(panels)
        #: Complex numbers sort by their real part first, so one search serves all formulas.
        self._keys = np.concatenate([k + 1j * own.edges[:-1] for k, own in enumerate(panels)])
        self._starts = self._keys.imag.copy()
        self._stops = np.concatenate([own.edges[1:] for own in panels])
        self._series = np.concatenate([own.series for own in panels])
        lows, highs = np.concatenate([own.extremes for own in panels]).T
        #: Where a formula keeps its sign, so does its polynomial.
        self._limits = np.where(lows >= 0, 0, -np.inf), np.where(highs <= 0, 0, np.inf)
        means = np.zeros(TERMS)
        means[::2] = 1 / (1 - np.arange(0, TERMS, 2) ** 2)
        whole = np.clip(self._series @ means, *self._limits) * (self._stops - self._starts)
        self._amounts = np.append(whole, 0.0)
        self.means = lru_cache(maxsize=8)(self._means)

    def _within(self, panels: Array, starts: Value, stops: Value) -> Array:
        first, lengths = self._starts[panels], self._stops[panels] - self._starts[panels]
        middles, halves = (starts + stops - 2 * first) / lengths - 1, (stops - starts) / lengths
        angles = np.arccos(np.clip(middles[:, None] + halves[:, None] * _GAUSS, -1, 1))
        bases = _GAUSS_WEIGHTS / 2 @ np.cos(angles[:, :, None] * np.arange(1, TERMS))
        series = self._series[panels]
        means = series[:, 0] + (series[:, 1:] * bases).sum(axis=1)
        return np.clip(means, self._limits[0][panels], self._limits[1][panels])

    def _means(self, start: float, stop: float) -> Array:
        rows = np.arange(self._count)
        first = np.searchsorted(self._keys, rows + 1j * start, "right") - 1
        last = np.searchsorted(self._keys, rows + 1j * stop) - 1
        if (is_within := last == first).all():
            return self._within(first, start, stop)
        ends, begins = np.minimum(self._stops[first], stop), np.maximum(self._starts[last], start)
        head, tail = self._within(first, start, ends), self._within(last, begins, stop)
        between = np.add.reduceat(self._amounts, np.stack([first + 1, last], 1).ravel())[::2]
        amounts = head * (ends - start) + tail * (stop - begins)
        amounts += np.where(last > first + 1, between, 0)
        return np.where(is_within, head, amounts / (stop - start))


class _Quadrature:
    """For what mixes time with position, or is a Python function that takes one time at once."""

    def __init__(self, formula: Formula, end: float) -> None:
        #: The parts without t stay outside, where they are worked out once.
        self.constants: list[Formula] = []
        self._program = Program([self._template(formula)])
        self._edges = np.zeros(0)
        for part in formula.parts():
            if part.knots is not None:
                knots = zip(part.arguments, part.knots, strict=True)
                found = [own for argument, own in knots if "t" in argument.variables]
                self._edges = np.union1d(self._edges, np.concatenate([[], *found]))
            elif part.function and part.variables == {"t"}:
                with tentatively():
                    self._edges = np.union1d(self._edges, resolved(part, end).edges)

    def _template(self, formula: Formula) -> Formula:
        if "t" in formula.variables:
            return replace(formula, arguments=tuple(map(self._template, formula.arguments)))
        self.constants.append(formula)
        return Formula(str(len(self.constants) - 1))

    def __call__(self, time: float, *constants: Value) -> Value:
        known = {str(k): value for k, value in enumerate(constants)}

        def at(time: float) -> Value:
            return self._program(known | {"t": time})[0]

        def mean(start: float, stop: float) -> Value:
            inner = self._edges[slice(*np.searchsorted(self._edges, [start, stop]))]
            ends = np.unique([start, *inner, stop])
            pieces, whole, size = list(pairwise(ends)), 0.0, 0.0
            for k, (a, b) in enumerate(pieces):  # it grows as pieces are halved
                values = np.broadcast_arrays(*map(at, (a + (b - a) * _LOBATTO).tolist()))
                own, highest = np.tensordot(_LOBATTO_RULES, values, 1)
                size = max(size, np.abs(own).max(initial=0))
                if np.abs(highest).max(initial=0) > _SMOOTH * size and k < len(ends) + _MOST_PIECES:
                    pieces += (a, (a + b) / 2), ((a + b) / 2, b)
                else:
                    whole = whole + own * ((b - a) / (stop - start))
            return whole

        return _weighted(time, mean) if isinstance(time, StepTime) else at(time)


class StepMeans:
    """Turns the formula of a rate into that of its mean over a step, with the fields held fixed."""

    def __init__(self, end: float | None) -> None:
        """Without the `end` of a run, it leaves formulas as they are."""
        self._end, self._known = end or 0.0, dict[Hashable, Formula]()
        self._formulas: list[Formula] = []
        self._panels: list[Panels] = []

    def __call__(self, formula: Formula) -> Formula:
        return self._mean(formula, ONE, ONE) if self._end and "t" in formula.variables else formula

    def _mean(self, formula: Formula, factor: Formula, when: Formula) -> Formula:
        """Of formula · factor while `when` is true. Those two depend on time alone."""
        steady, timed, mixed = list[Formula](), [factor], list[Formula]()
        for part in factors_of(formula):
            own = part.variables
            (timed if own == {"t"} else mixed if "t" in own else steady).append(part)
        factor = times(*timed)
        if len(mixed) == 1 and (split := self._distributed(mixed[0], factor, when)):
            return times(*steady, split)
        rest = times(factor, *mixed)
        rest = call("where", np.where, when, rest, ZERO) if when.variables else rest
        if rest.variables <= {"t", *AXES, *INDICES}:
            rest = self._leaf(rest) if rest.variables else rest
        whole = times(*steady, rest)
        # A branch that is not taken need not be defined.
        return call("where", np.where, rest, whole, ZERO) if when.variables else whole

    def _distributed(self, formula: Formula, factor: Formula, when: Formula) -> Formula | None:
        """Over a sum, or the two branches of a choice."""
        name, parts = formula.name, formula.arguments
        if name in ("Add", "Sub"):
            left, right = (self._mean(part, factor, when) for part in parts)
            return plus(left, right) if name == "Add" else minus(left, right)
        if name == "where" and "t" not in parts[0].variables:
            means = (self._mean(part, factor, when) for part in parts[1:])
            return call("where", np.where, parts[0], *means)
        if name == "where" and parts[0].variables == {"t"}:
            tests = parts[0], call("Not", np.logical_not, parts[0])
            whens = (call("And", np.logical_and, when, test) for test in tests)
            return plus(*map(self._mean, parts[1:], [factor] * 2, whens))
        return None

    def _leaf(self, formula: Formula) -> Formula:
        if (key := structure(formula)) not in self._known and formula.variables == {"t"}:
            with tentatively():
                self._panels.append(resolved(formula, self._end))
                self._known[key] = call("a mean", self._of, number(len(self._formulas)), TIME)
                self._formulas.append(formula)
                self.__dict__.pop("_integrals", None)
        if key not in self._known:
            rule = _Quadrature(formula, self._end)
            # So that the cells of a field are told apart from within each element:
            is_by_cells = any(p.jumps is not None and "t" in p.variables for p in formula.parts())
            mean = call("a mean", rule, TIME, *rule.constants)
            self._known[key] = replace(mean, jumps=()) if is_by_cells else mean
        return self._known[key]

    @cached_property
    def _integrals(self) -> _Integrals:
        return _Integrals(self._panels)

    def _of(self, indices: Value, time: float) -> Value:
        """Of one formula, or of a stack of them."""
        rows = np.asarray(indices, int)
        if isinstance(time, StepTime):
            return np.asarray(_weighted(time, self._integrals.means))[rows]
        return np.reshape([self._formulas[row]({"t": time}) for row in rows.flat], rows.shape)
