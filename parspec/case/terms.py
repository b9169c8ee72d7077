"""The terms of the equations that several keys make together, as formulas.

So each has its derivatives for the Jacobian, and its part in [exact], without further code.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from parspec.case.schema import NORMAL_SPEED, SPEED, Case, Scalar, Tensor, velocity_names
from parspec.formulas.expression import ZERO, Formula, call, minus, number, over, plus, times

#: Added to a speed that divides, which is zero where the fluid is at rest. It is small in any unit.
TINY_SPEED = 1e-80
#: Fluid that enters, as its rate and what it carries.
Inlet = tuple[Formula, Formula]


def own_diffusion(scalar: Scalar, dimension: int) -> Tensor:
    """λ + D(u), with  D(u) = αT |u| I + (αL − αT) u uᵀ / |u|.

    The third dispersivity stands for αT wherever the vertical takes part (Burnett and Frind, 1987).
    """
    axes = range(dimension)
    tensor = dict(scalar.tensor) or {(a, a): scalar.diffusion[scalar.name] for a in axes}
    if not scalar.dispersivity:
        return tensor
    u = list(map(Formula, velocity_names(dimension)))
    speed = plus(Formula(SPEED), number(TINY_SPEED))
    along, across, vertical = scalar.dispersivity
    for a in axes:
        lengths = (along if b == a else vertical if 2 in (a, b) else across for b in axes)
        squares = plus(*(times(length, u[b], u[b]) for b, length in enumerate(lengths)))
        tensor[a, a] = plus(tensor[a, a], over(squares, speed))
    for a, b in combinations(axes, 2):
        excess = minus(along, vertical if b == 2 else across)
        tensor[a, b] = plus(tensor.get((a, b), ZERO), over(times(excess, u[a], u[b]), speed))
    return {(a, b): entry for (a, b), entry in tensor.items() if a == b or not entry.is_zero}


def pumped(case: Case, shapes: Sequence[Formula]) -> Formula:
    """The wells' part of q in ∇·u = q, given the Gaussian of each."""
    return plus(*(times(well.rate, shape) for well, shape in zip(case.wells, shapes, strict=True)))


def whole_source(case: Case, scalar: Scalar, shapes: Sequence[Formula]) -> Formula:
    """With what the wells add without fluid."""
    pairs = zip(case.wells, shapes, strict=True)
    added = (times(well.added.get(scalar.name, ZERO), shape) for well, shape in pairs)
    return plus(own_source(scalar), plus(*added))


def own_source(scalar: Scalar) -> Formula:
    """All that the scalar's own keys add to it, in unit time and volume:  source."""
    return scalar.source


def inlets(case: Case, scalar: Scalar, shapes: Sequence[Formula]) -> list[Inlet]:
    """Each adds  max(q, 0) (injected − f)  to the scalar's source. Pumping changes no value."""
    found = [(_positive(case.flow.source), scalar.injected)]
    for well, shape in zip(case.wells, shapes, strict=True):
        found.append((times(_positive(well.rate), shape), well.carried.get(scalar.name, ZERO)))
    return [(rate, value) for rate, value in found if scalar.advected and not rate.is_zero]


def wall_inlet(value: Formula) -> Inlet:
    """Danckwerts' condition: the diffusive flux into the box is  max(−u·n, 0) (inflow − f)."""
    return _positive(minus(ZERO, Formula(NORMAL_SPEED))), value


def _positive(formula: Formula) -> Formula:
    return (
        call("max", np.maximum, formula, ZERO)
        if formula.variables
        else number(max(formula.value, 0))
    )
