"""Turns a formula's switches on some variables into steep ramps.

A sink that is on while C > 0 leaves an implicit step without a solution once C runs out: with the
sink C would be negative, and without it positive. On a ramp, the sink takes just what there is. As
the ramp narrows, that is Filippov's solution. Each ramp lies on the side where its strict
comparison is true, so the value at the threshold itself is kept.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.formulas.derivative import derivative
from parspec.formulas.expression import ONE, ZERO, Formula, call, minus, plus, times


def _ramp(distance: Array, width: Array) -> Array:
    return np.where(width > 0, np.clip(distance / width, 0, 1), distance > 0)


def with_ramps(formula: Formula, widths: Mapping[str, Callable[[], float]]) -> Formula:
    """`widths` gives the present width in each variable. It may be 0, which leaves the switch."""
    if formula.function is None or formula.variables.isdisjoint(widths):
        return formula

    def rise(distance: Formula) -> Formula:
        parts = []
        for name in sorted(distance.variables & widths.keys()):
            width = call("held", lambda _, now=widths[name]: now(), Formula(name))
            parts.append(times(call("abs", np.abs, derivative(distance, name)), width))
        return call("ramp", _ramp, distance, call("held", np.positive, plus(*parts)))

    def truth(part: Formula) -> Formula:
        is_soft = part.name in ("ramp", "soft") and part.function
        return part if is_soft else call("NotEq", np.not_equal, part, ZERO)

    def soft(part: Formula) -> Formula:
        return call("soft", np.positive, part)

    name, parts = formula.name, tuple(with_ramps(part, widths) for part in formula.arguments)
    match name:
        case "Gt" | "LtE" | "Lt" | "GtE":
            strict = rise(minus(*parts) if name in ("Gt", "LtE") else minus(*parts[::-1]))
            return strict if name in ("Gt", "Lt") else soft(minus(ONE, strict))
        case "sign":
            return minus(rise(parts[0]), rise(minus(ZERO, parts[0])))
        case "And":
            return soft(times(*map(truth, parts)))
        case "Or":
            return soft(minus(ONE, times(*(minus(ONE, truth(part)) for part in parts))))
        case "Not":
            return soft(minus(ONE, truth(parts[0])))
        case "where" if not parts[0].variables.isdisjoint(widths):
            shares = truth(parts[0]), minus(ONE, truth(parts[0]))
            # A branch that is not taken need not be defined.
            return plus(
                *(
                    call("where", np.where, share, times(share, branch), ZERO)
                    for share, branch in zip(shares, parts[1:], strict=True)
                )
            )
    return replace(formula, arguments=parts)


def has_ramps(formula: Formula) -> bool:
    return any(part.function is _ramp for part in formula.parts())
