"""Formulas as trees, and their evaluation on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any, TypeAlias

import numpy as np

from parspec.arrays import Array, Value
from parspec.formulas.functions import FUNCTIONS, OPERATORS
from parspec.formulas.step_time import identity

Variables: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Formula:
    """A number, a variable, or a function of other formulas."""

    name: str = ""
    value: Any = None
    function: Callable[..., Any] | None = None
    arguments: tuple[Formula, ...] = ()
    #: For a field of cells, whose arguments are coordinates: where along each its value changes.
    jumps: tuple[Array, ...] | None = None
    #: For any table: the places along each argument between which it is a polynomial.
    knots: tuple[Array, ...] | None = None
    #: For a function that the language lacks: its differential, from those of its arguments.
    rule: Callable[[Sequence[Formula], Sequence[Formula]], Formula] | None = None

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.function is None:
            return frozenset([self.name] if self.name else [])
        return frozenset().union(*[argument.variables for argument in self.arguments])

    def parts(self) -> Iterator[Formula]:
        """Itself, and every formula within it."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    @property
    def is_opaque(self) -> bool:
        """Whether it calls what the language does not have, as a field or a Python function."""
        return bool(self.function) and self.name not in FUNCTIONS and self.name not in OPERATORS

    def is_number(self, value: float) -> bool:
        return isinstance(self.value, float) and self.value == value

    @property
    def is_zero(self) -> bool:
        return self.is_number(0)

    def __call__(self, variables: Variables) -> Value:
        """Evaluate. An undefined result is NaN, for the caller to report with its place."""
        if self.function is None:
            return variables[self.name] if self.name else self.value
        result = np.asarray(self.function(*[part(variables) for part in self.arguments]), float)
        return result if result.ndim else float(result)

    def __add__(self, other: Formula | float) -> Formula:
        return plus(self, _as_formula(other))

    def __mul__(self, other: Formula | float) -> Formula:
        return times(self, _as_formula(other))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Formula | float) -> Formula:
        return minus(self, _as_formula(other))

    def __rsub__(self, other: float) -> Formula:
        return minus(number(other), self)

    def __neg__(self) -> Formula:
        return minus(ZERO, self)

    def __truediv__(self, other: Formula | float) -> Formula:
        return over(self, _as_formula(other))

    def __rtruediv__(self, other: float) -> Formula:
        return over(number(other), self)

    def bind(self, known: Variables) -> Formula:
        """Work out now all that `known` settles; parts of time alone, once for each time."""

        @cache  # a derivative has the same parts many times over
        def bound(own: Formula) -> Formula:
            if own.variables <= known.keys():
                return Formula(value=own(known))
            if own.function is None:
                return own
            if own.variables - known.keys() == {"t"}:
                return call("memory", _remember_last(own, known), Formula("t"))
            return call(own.name, own.function, *map(bound, own.arguments))

        found = bound(self)
        bound.cache_clear()  # which refers to itself, and would keep the arrays alive
        return found


def _remember_last(formula: Formula, known: Variables) -> Callable[[float], Value]:
    memory: dict[Hashable, Value] = {}

    def at(time: float) -> Value:
        if (key := identity(time)) not in memory:
            memory.clear()
            memory[key] = formula({**known, "t": time})
        return memory[key]

    return at


def number(value: float) -> Formula:
    return Formula(value=float(value))


def _as_formula(value: Formula | float) -> Formula:
    return value if isinstance(value, Formula) else number(value)


def call(name: str, function: Callable[..., Any], *arguments: Formula) -> Formula:
    return Formula(name, None, function, arguments)


ZERO = number(0)
ONE = number(1)


def plus(*terms: Formula) -> Formula:
    kept = [term for term in terms if not term.is_zero]
    return reduce(lambda a, b: _operate("Add", np.add, a, b), kept) if kept else ZERO


def times(*factors: Formula) -> Formula:
    if any(factor.is_zero for factor in factors):
        return ZERO
    kept = [factor for factor in factors if not factor.is_number(1)]
    return reduce(lambda a, b: _operate("Mult", np.multiply, a, b), kept) if kept else ONE


def minus(a: Formula, b: Formula) -> Formula:
    if a.is_zero or b.is_zero:
        return plus(a, times(number(-1), b))
    return _operate("Sub", np.subtract, a, b)


def over(a: Formula, b: Formula) -> Formula:
    return a if a.is_zero or b.is_number(1) else _operate("Div", np.divide, a, b)


def _operate(name: str, function: Callable[..., Any], a: Formula, b: Formula) -> Formula:
    formula = call(name, function, a, b)
    return formula if formula.variables else Formula(value=formula({}))


def substituted(formula: Formula, lookup: Callable[[str], Formula]) -> Formula:
    """With each variable replaced. What then has no variables becomes a number."""
    if formula.function is None:
        return lookup(formula.name) if formula.name else formula
    parts = tuple(substituted(part, lookup) for part in formula.arguments)
    result = replace(formula, arguments=parts)
    return result if result.variables else Formula(value=result({}))


def with_values(formula: Formula, known: Mapping[str, float]) -> Formula:
    return substituted(
        formula, lambda name: number(known[name]) if name in known else Formula(name)
    )


def is_multiple(formula: Formula, name: str) -> bool:
    """Whether it is that variable, times or over others."""
    if formula.function is None:
        return formula.name == name
    having = [k for k, part in enumerate(formula.arguments) if name in part.variables]
    is_factor = len(having) == 1 and (
        formula.name == "Mult" or (formula.name, having) == ("Div", [0])
    )
    return is_factor and is_multiple(formula.arguments[having[0]], name)


def parts_of(formula: Formula, names: set[str]) -> Iterator[Formula]:
    """The largest parts that depend on these variables alone, but for the variables themselves."""
    if formula.function and formula.variables and formula.variables <= names:
        yield formula
    else:
        for argument in formula.arguments:
            yield from parts_of(argument, names)
