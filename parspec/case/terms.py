"""The terms of the equations that several keys make together, as formulas.

So each has its derivatives for the Jacobian, and its part in [exact], without further code.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, INDICES
from parspec.case.names import NORMAL_SPEED, SPEED, velocity_names
from parspec.case.schema import Case, Condition, Scalar, Source, Tensor
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.discontinuities import switch_arguments
from parspec.formulas.expression import ONE, ZERO, Formula, call, minus, number, over, plus, times
from parspec.formulas.parser import Lookup

#: Added to a speed that divides, which is zero where the fluid is at rest. It is small in any unit.
TINY_SPEED = 1e-80
#: Fluid that enters, as its rate and what it carries.
Inlet = tuple[Formula, Formula]
#: Takes a strength for each well, and gives the sum of the strengths times the wells' Gaussians.
Spread = Callable[[list[Formula]], Formula]
#: Takes a rate, and gives its mean over a step.
Mean = Callable[[Formula], Formula]


class Supply(NamedTuple):
    """What a named source does in a unit volume."""

    rate: Formula
    #: max(rate, 0), and by scalar that times its value; and what it adds without fluid.
    entering: Formula
    brought: dict[str, Formula]
    added: dict[str, Formula]


def _as_it_is(rate: Formula) -> Formula:
    return rate


def own_diffusion(scalar: Scalar, dimension: int, flow: Lookup = Formula) -> Tensor:
    """λ + D(u), with  D(u) = αT |u| I + (αL − αT) u uᵀ / |u|.

    The third dispersivity stands for αT wherever the vertical takes part (Burnett and Frind, 1987).
    `flow` gives the components of the velocity and the speed, by name.
    """
    axes = range(dimension)
    tensor = dict(scalar.tensor) or {(a, a): scalar.diffusion[scalar.name] for a in axes}
    if not scalar.dispersivity:
        return tensor
    u = list(map(flow, velocity_names(dimension)))
    speed = plus(flow(SPEED), number(TINY_SPEED))
    along, across, vertical = scalar.dispersivity
    for a in axes:
        lengths = (along if b == a else vertical if 2 in (a, b) else across for b in axes)
        squares = plus(*(times(length, u[b], u[b]) for b, length in enumerate(lengths)))
        tensor[a, a] = plus(tensor[a, a], over(squares, speed))
    for a, b in combinations(axes, 2):
        excess = minus(along, vertical if b == 2 else across)
        tensor[a, b] = plus(tensor.get((a, b), ZERO), over(times(excess, u[a], u[b]), speed))
    return {(a, b): entry for (a, b), entry in tensor.items() if a == b or not entry.is_zero}


def across(tensor: Tensor, normal: list[Formula]) -> Formula:
    """n·λ n"""
    if len({*tensor.values()}) == 1 and len(tensor) == len(normal):
        return tensor[0, 0]
    return plus(
        *(times(number(1 + (a != b)), normal[a], normal[b], own) for (a, b), own in tensor.items())
    )


def is_oblique(tensor: Tensor, normal: list[Formula]) -> bool:
    """Whether λ n may have a part along the face."""
    axes = {a for a, part in enumerate(normal) if not part.is_zero}
    return len({tensor[a, a] for a in axes}) > 1 or any(a != b and {a, b} & axes for a, b in tensor)


def pumped(case: Case, spread: Spread) -> Formula:
    """The wells' part of q in  storage ∂t p + ∇·u = q."""
    return spread([ZERO if well.bore else well.rate for well in case.wells])


def outflow(condition: Condition) -> Formula:
    """u·n on a face, and 0 where its pressure is given:  u_normal + transfer (p − ambient)."""
    if condition.kind == "u_normal":
        return condition.datum
    rest = condition.rest.datum if condition.rest else ZERO
    if condition.kind == "transfer":
        return plus(rest, times(condition.transfer, minus(Formula("p"), condition.datum)))
    if condition.where and not rest.is_zero:
        return call("where", np.where, condition.where, ZERO, rest)
    return ZERO


def supply_of(
    source: Source, density: Formula = ONE, is_open: Formula = ONE, mean: Mean = _as_it_is
) -> Supply:
    """With the `density` of its line or polygon. Its fluid enters only rock that `is_open`."""
    is_given, wet = source.rate.variables <= {*AXES, *INDICES, "t"}, density * is_open
    rate, values = mean(source.rate), source.carried.items()
    if is_given:
        entering = mean(inflow := positive(source.rate)) * wet
        brought = {name: mean(inflow * value) * wet for name, value in values}
    else:
        entering = positive(rate) * wet
        brought = {name: entering * mean(value) for name, value in values}
    added = {name: mean(own) * density for name, own in source.added.items()}
    return Supply(rate * density, entering, brought, added)


def whole_source(
    case: Case, scalar: Scalar, spread: Spread, supplies: Sequence[Supply], mean: Mean = _as_it_is
) -> Formula:
    """With what wells and named sources add without fluid."""
    added = spread([well.added.get(scalar.name, ZERO) for well in case.wells])
    return plus(
        mean(own_source(scalar)), added, *(s.added.get(scalar.name, ZERO) for s in supplies)
    )


def own_source(scalar: Scalar) -> Formula:
    """All that the scalar's own keys add to it, in unit time and volume:  source."""
    return scalar.source


def source_inlet(source: Formula, scalar: Scalar) -> Inlet:
    """It adds  max(q, 0) (injected − f)  to the scalar's source. Pumping changes no value."""
    return positive(source), scalar.injected


def well_inlets(case: Case, scalar: Scalar) -> list[Inlet]:
    """The same for each well, but for its Gaussian."""
    return [(positive(well.rate), well.carried.get(scalar.name, ZERO)) for well in case.wells]


def entering(
    case: Case,
    scalar: Scalar,
    source: Formula,
    spread: Spread,
    supplies: Sequence[Supply],
    mean: Mean = _as_it_is,
) -> tuple[Formula, Formula]:
    """The rate and the supply of all those inlets, which add  supply − rate · f."""
    (rate, value), wells = source_inlet(source, scalar), well_inlets(case, scalar)
    if not scalar.advected:
        return ZERO, ZERO
    wells = [(ZERO, ZERO) if w.bore else own for w, own in zip(case.wells, wells, strict=True)]
    named = [own for own in supplies if scalar.name in own.brought]
    return (
        plus(mean(rate), spread([own for own, _ in wells]), *(own.entering for own in named)),
        plus(
            mean(times(rate, value)),
            spread([times(*inlet) for inlet in wells]),
            *(own.brought[scalar.name] for own in named),
        ),
    )


def wall_inlet(value: Formula, outflow: Formula | None = None) -> tuple[Formula, Formula]:
    """The same for Danckwerts' condition: the flux into the box is  max(−u·n, 0) (inflow − f)."""
    rate = positive(minus(ZERO, outflow or Formula(NORMAL_SPEED)))
    return rate, times(rate, value)


def positive(formula: Formula) -> Formula:
    return (
        call("max", np.maximum, formula, ZERO)
        if formula.variables
        else number(max(formula.value, 0))
    )


def constant_slope(stored: Formula, name: str) -> Formula | None:
    """That of a stored amount, if it depends on position alone."""
    if stored.variables <= {*AXES, *INDICES, name}:
        with suppress(Opaque):
            slope = derivative(stored, name)
            has_jumps = any(name in part.variables for part in switch_arguments(stored))
            return None if has_jumps or name in slope.variables else slope
    return None
