"""Formulas as trees, and their evaluation on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A float if uniform in space (on every rank alike), else an array that broadcasts to the nodes.
Value: TypeAlias = float | Array
Variables: TypeAlias = Mapping[str, Any]

AXES = "xyz"
SCALARS = frozenset("TC")
#: The global node indices along x, y and z. Only `noise` reads them.
INDICES = ("#x", "#y", "#z")


@dataclass(frozen=True, eq=False)
class Formula:
    """A number, a variable, or a function of other formulas."""

    name: str = ""
    value: Any = None
    function: Callable[..., Any] | None = None
    arguments: tuple[Formula, ...] = ()

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.function is None:
            return frozenset([self.name] if self.name else [])
        return frozenset().union(*(argument.variables for argument in self.arguments))

    @property
    def is_zero(self) -> bool:
        return isinstance(self.value, float) and self.value == 0

    def __call__(self, variables: Variables) -> Value:
        """Evaluate. An undefined result is NaN, for the caller to report with its place."""
        if self.function is None:
            return variables[self.name] if self.name else self.value
        result = np.asarray(self.function(*[part(variables) for part in self.arguments]), float)
        return result if result.ndim else float(result)

    def bind(self, known: Variables) -> Formula:
        """Work out now all that `known` settles; parts of time alone, once for each time."""
        if self.variables <= known.keys():
            return Formula(value=self(known))
        if self.function is None:
            return self
        if self.variables - known.keys() == {"t"}:
            return call("memory", _remember_last(self, known), Formula("t"))
        return call(self.name, self.function, *(part.bind(known) for part in self.arguments))


def _remember_last(formula: Formula, known: Variables) -> Callable[[float], Value]:
    memory: dict[float, Value] = {}

    def at(time: float) -> Value:
        if time not in memory:
            memory.clear()
            memory[time] = formula({**known, "t": time})
        return memory[time]

    return at


def number(value: float) -> Formula:
    return Formula(value=float(value))


def call(name: str, function: Callable[..., Any], *arguments: Formula) -> Formula:
    return Formula(name, None, function, arguments)


ZERO = number(0)
