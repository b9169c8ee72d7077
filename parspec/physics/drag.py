"""The resistance to the flow, (alpha + forchheimer |u|) u, and the mobility that inverts it."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.case.terms import TINY_SPEED
from parspec.grid.grid import Matrix
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.linear.blocks import symmetric_inverse
from parspec.physics.convection import Convection


class Products(Sequence[Value]):
    """Each is multiplied out only when it is asked for, so its factors must not change."""

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, a: Any) -> Any:
        if len(self.terms[a]) > 1:
            self.terms[a] = (reduce(operator.mul, self.terms[a]),)
        return self.terms[a][0]


@dataclass(eq=False)
class FlowTerms:
    """The values of the coefficients of Darcy's law."""

    alpha: Matrix
    force: Sequence[Value]
    forchheimer: Value = 0.0
    #: With viscosity: the vector of each face's `Tangential`, unless it is zero.
    tangential: dict[Face, list[Value]] = field(default_factory=dict)
    #: The convective term, where it has been linearised.
    convection: Convection | None = None

    @property
    def diagonal(self) -> list[Value]:
        return [self.alpha[a, a] for a in range(len(self.force))]

    def pushes(self) -> list[list[Term]]:
        """Each component of the force, as a sum."""
        if isinstance(self.force, Products):
            return [[term] * (not is_zero(term[0])) for term in self.force.terms]
        return [[] if is_zero(f) else [(f,)] for f in self.force]


def resistance(alpha: Matrix, forchheimer: Value, velocity: Array) -> list[Value]:
    """(alpha + forchheimer |u|) u"""
    drag = 0.0 if is_zero(forchheimer) else forchheimer * np.linalg.norm(velocity, axis=0)
    result: list[Value] = [0.0 if is_zero(drag) else drag * u for u in velocity]
    for (a, b), entry in alpha.items():
        for row, column in () if is_zero(entry) else {(a, b), (b, a)}:
            result[row] = result[row] + entry * velocity[column]
    return result


def tangent(terms: FlowTerms, velocity: Array) -> FlowTerms:
    """The linear law that touches Forchheimer's at a velocity v. Solving it is a Newton step:

    (alpha + F (|v| I + v vᵀ / |v|)) u + ∇p = force + F |v| v
    """
    if is_zero(terms.forchheimer):
        return terms

    def summed(parts: list[Term]) -> Array:
        return combine(np.empty(velocity.shape[1:]), parts)

    speed = np.sqrt(summed([(v, v) for v in velocity]))
    along, across = terms.forchheimer / (speed + TINY_SPEED), (terms.forchheimer, speed)
    alpha: Matrix = {
        (a, b): summed(
            [
                (terms.alpha.get((a, b), 0.0),),
                (along, velocity[a], velocity[b]),
                *[across] * (a == b),
            ]
        )
        for a, b in combinations_with_replacement(range(len(velocity)), 2)
    }
    force: list[Value] = [
        summed([(f,), (*across, v)]) for f, v in zip(terms.force, velocity, strict=True)
    ]
    return replace(terms, alpha=alpha, force=force, forchheimer=0.0)


def mobility_of(alpha: Matrix, shift: float, dimension: int) -> Matrix:
    """(shift I + alpha)⁻¹. An alpha of 0 is refused elsewhere, by name."""
    distinct = {
        id(value): value + shift if shift else value for (a, b), value in alpha.items() if a == b
    }
    if len(alpha) > dimension:
        shifted = {(a, b): distinct[id(v)] if a == b else v for (a, b), v in alpha.items()}
        inverse = symmetric_inverse(shifted, dimension)
        return {(a, b): value for (a, b), value in inverse.items() if a == b or not is_zero(value)}
    inverses = {
        k: 1 / (v or math.nan) if isinstance(v, float) else 1 / v for k, v in distinct.items()
    }
    return {place: inverses[id(value)] for place, value in alpha.items()}
