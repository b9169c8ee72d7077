"""Formulas as one list of operations, in which whatever they have in common is worked out once."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from parspec.arrays import Value
from parspec.formulas.expression import Formula, Variables
from parspec.formulas.functions import power

#: These give floats for floats, so their results need no conversion.
_ARITHMETIC = (np.add, np.subtract, np.multiply, np.divide, power, np.sqrt, np.exp)
#: Large fields are taken in bands of so many values, if they have at least so many.
_BAND, _LEAST_BANDS = 2**14, 8


def _giving_floats(function: Callable[..., Any]) -> Callable[..., Value]:
    def converted(*arguments: Value) -> Value:
        result = np.asarray(function(*arguments), float)
        return result if result.ndim else float(result)

    return function if function in _ARITHMETIC else converted


def _large_shape(values: list[Any]) -> tuple[int, ...]:
    """That of their result, unless it is small."""
    if not any(getattr(own, "size", 0) > _LEAST_BANDS * _BAND for own in values):
        return ()
    return np.broadcast_shapes(*map(np.shape, values))


class Program:
    """Each value has a slot. An intermediate result is freed as soon as it has been used."""

    def __init__(self, formulas: Sequence[Formula], constants: Mapping[str, Value] = {}) -> None:
        """All that the `constants` settle is worked out at once."""
        self._constants, self._slots = constants, list[Value | None]()
        self._inputs: list[tuple[int, str]] = []
        self._steps: list[tuple[int, Callable[..., Value], tuple[int, ...], list[int]]] = []
        self._places: dict[Hashable, int] = {}
        self._outputs = list(map(self._place, formulas))
        del self._places
        needed = set(self._outputs)
        for _, _, arguments, spent in reversed(self._steps):
            spent += set(arguments) - needed
            needed.update(arguments)
        self._slots = [value if k in needed else None for k, value in enumerate(self._slots)]
        is_pointwise = all(step[1] in _ARITHMETIC for step in self._steps)
        self._is_long = is_pointwise and len(self._steps) > 2 and len(formulas) == 1

    def _place(self, formula: Formula) -> int:
        places = self._places
        if formula in places:
            return places[formula]
        arguments = tuple(map(self._place, formula.arguments))
        key: Hashable = formula.name
        if formula.function:
            key = formula.function, arguments
        elif not formula.name:
            key = (formula.value.hex(),) if isinstance(formula.value, float) else id(formula.value)
        if key not in places:
            places[key] = len(self._slots)
            self._slots.append(self._new_slot(formula, arguments))
        places[formula] = places[key]
        return places[key]

    def _new_slot(self, formula: Formula, arguments: tuple[int, ...]) -> Value | None:
        """Its value, if that is known already."""
        if formula.function:
            function, values = _giving_floats(formula.function), [self._slots[k] for k in arguments]
            if all(value is not None for value in values):
                return function(*values)
            self._steps.append((len(self._slots), function, arguments, []))
        elif formula.name and formula.name not in self._constants:
            self._inputs.append((len(self._slots), formula.name))
        else:
            return formula(self._constants)
        return None

    def __call__(self, variables: Variables) -> list[Value]:
        """The value of each formula. It may be one of the variables or the constants itself."""
        slots: list[Any] = self._slots.copy()
        for place, name in self._inputs:
            slots[place] = variables[name]
        if self._is_long and (shape := _large_shape(slots)):
            return self._in_bands(slots, shape)
        return self._run(slots)

    def _in_bands(self, slots: list[Any], shape: tuple[int, ...]) -> list[Value]:
        """So that the intermediate results stay in the cache."""
        out, height = np.empty(shape), -(-_BAND // math.prod(shape[1:]))
        cut = [k for k, own in enumerate(slots) if np.ndim(own) == len(shape) and len(own) > 1]
        for start in range(0, shape[0], height):
            band, own = slice(start, start + height), slots.copy()
            for k in cut:
                own[k] = own[k][band]
            out[band] = self._run(own)[0]
        return [out]

    def _run(self, slots: list[Any]) -> list[Value]:
        for place, function, arguments, spent in self._steps:
            slots[place] = function(*[slots[k] for k in arguments])
            for k in spent:
                slots[k] = None
        return [slots[k] for k in self._outputs]
