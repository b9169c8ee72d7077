"""The shape of a well: a Gaussian, exp(−distance² / radius²), whose integral is 1."""

import math

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.schema import Domain, Well
from parspec.formulas.expression import Formula, number, over, plus, times
from parspec.formulas.parser import parse

#: Beyond so many radii, the Gaussian is below a rounding error.
REACH = 6.5


def profile(well: Well, domain: Domain, a: int) -> Formula:
    """Its spread along one axis, at any height. A screen that meets a wall does not taper there."""
    (low, high), (first, last) = well.extent[a], domain.bounds[a]
    text, images = "exp(-((s - low)/radius)^2)", 0
    if domain.periodic[a]:
        images = math.ceil(min(REACH * well.radius / (last - first), 20))
    if low < high:
        is_walled = not domain.periodic[a]
        below = "1" if is_walled and low == first else "erf((s - low)/radius)"
        above = "-1" if is_walled and high == last else "erf((s - high)/radius)"
        text = f"{below} - {above}"
    known = {"low": number(low), "high": number(high), "radius": number(well.radius)}
    places = (
        plus(Formula(AXES[a]), number(n * (last - first))) for n in range(-images, images + 1)
    )
    return plus(*(parse(text, (known | {"s": place}).__getitem__, 3) for place in places))


def samples(well: Well, domain: Domain, a: int, count: int = 200) -> Array:
    """Coordinates along an axis that resolve its profile."""
    (first, last), near = domain.bounds[a], np.linspace(-REACH, REACH, count) * well.radius
    points = np.add.outer(well.extent[a], near).ravel()
    if domain.periodic[a]:
        points = first + (points - first) % (last - first)
    return np.union1d(points.clip(first, last), [first, last])


def shape(well: Well, domain: Domain) -> Formula:
    """The Gaussian with its exact integral, where a grid takes that of its own quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    factors = []
    for a in range(domain.dimension):
        own, edges = profile(well, domain, a), samples(well, domain, a)
        halves = np.diff(edges)[:, None] / 2
        integral = np.sum(
            halves * weights * own({AXES[a]: edges[:-1, None] + halves * (1 + nodes)})
        )
        factors.append(over(own, number(integral)))
    return times(*factors)
