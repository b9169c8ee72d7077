"""What an equation is made of. In real, Cartesian coordinates, that of each unknown is

    ∇·flux = source,    and on a wall either a given value or  −flux·n = inflow

A time derivative is a part of the source.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from parspec.arrays import Value
from parspec.case.domain import Face
from parspec.formulas.expression import ZERO, Formula
from parspec.linear.operator import Fixed


class Term(NamedTuple):
    """A part of the equation of one unknown."""

    equation: str
    #: For a unit volume. With a `face`, it is the inflow through a unit area of that.
    source: Formula = ZERO
    flux: Sequence[Formula] = ()
    face: Face | None = None
    #: By periodic axis, a source of which only the highest Fourier mode along that axis counts.
    highest: Mapping[int, Formula] = {}


class Role(IntEnum):
    """What an unknown is. To a first approximation, each follows from those before it."""

    #: A derivative of the viscous velocity, made continuous.
    DERIVED = 0
    PRESSURE = 1
    VISCOUS_VELOCITY = 2
    #: The pressure, or the change of it, that projects a viscous velocity.
    POTENTIAL = 3
    OUTFLOW = 4
    SCALAR = 5
    #: It may jump between elements, and no term takes its derivative in space. So a linear solve
    #: eliminates it at each node.
    VELOCITY = 6


NOWHERE = Fixed(np.zeros(0, int), frozenset())


class Unknown(NamedTuple):
    name: str
    role: Role
    fixed: Fixed = NOWHERE
    #: From the time and the rate of `Moment`, its values at the fixed nodes.
    values: Callable[[float, float], Value] = lambda time, rate: 0.0
    #: The field of a state that it starts from, and that is its own past.
    row: int | None = None
    #: Its amount for a unit of itself. A scalar's `Storage` has its own.
    capacity: Value = 0.0
    #: If it is a component of a viscous velocity that is not Cartesian, the vector that it scales.
    direction: Sequence[Value] = ()


def tie_of(name: str) -> str:
    """The equation that holds at an unknown's fixed nodes, if its values follow other unknowns."""
    return f"{name} on the walls"
