"""The shape of a well: a Gaussian, exp(−distance² / radius²), whose integral is 1."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.mapping import Map
from parspec.case.schema import Well
from parspec.formulas.expression import Formula, number, over, plus, times
from parspec.formulas.parser import parse

#: Beyond so many radii, the Gaussian is below a rounding error.
REACH = 6.5
#: The most periods on either side whose images of a well count.
_MOST_IMAGES = 20
#: By dimension: the cells round a well along each axis, in the quadrature of a mapped domain.
_CELLS = {2: 60, 3: 20}


def profile(well: Well, domain: Domain, a: int) -> Formula:
    """Its spread along one axis, at any height. A screen that meets a wall does not taper there."""
    (low, high), (first, last) = well.extent[a], domain.bounds[a]
    text, images = "exp(-((s - low)/radius)^2)", 0
    if domain.periodic[a]:
        images = math.ceil(min(REACH * well.radius / (last - first), _MOST_IMAGES))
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


def is_within(extent: Sequence[tuple[float, float]], own: Map) -> bool:
    """Whether some of a screen lies in a mapped domain."""
    return bool(
        own.inverse(
            [np.linspace(*ends, 1 + 64 * (extent[-1][0] < extent[-1][1])) for ends in extent]
        )[1].any()
    )


def in_box(well: Well, domain: Domain) -> list[Well]:
    """For each axis, a well of the box that has about this one's place and width along it."""
    if not domain.map:
        return [well] * domain.dimension
    ends, found = domain.map.inverse(well.extent)[0], []
    for a, (first, last) in enumerate(domain.bounds):
        slopes = np.linalg.norm(domain.map.values(domain.map.gradient(a), ends), axis=0)
        radius, (low, high) = well.radius * float(slopes.max()), np.sort(ends[a]).tolist()
        if high - low < radius or domain.periodic[a]:
            low = high = (low + high) / 2 if high - low < (last - first) / 2 else low
        found.append(replace(well, extent=((low, high),) * domain.dimension, radius=radius))
    return found


def gaussian(well: Well, domain: Domain) -> Formula:
    """In a mapped domain, as a formula of the real coordinates, and with any height."""
    assert domain.map
    (*across, (low, high)), reach = well.extent, REACH * well.radius
    if low < high:  # a screen that meets a wall does not taper there
        beyond = [*across, (low - 0.01 * well.radius, high + 0.01 * well.radius)]
        below, above = ~domain.map.inverse(beyond)[1]
        low, high = low - below * reach, high + above * reach
    space = Domain(((-1e300, 1e300),) * domain.dimension, (), (False,) * domain.dimension)
    periods = [np.array(shift) for shift in domain.shifts if any(shift)]
    counts = [math.ceil(min(reach / np.linalg.norm(s), _MOST_IMAGES)) for s in periods]
    images = []
    for turns in product(*(range(-n, n + 1) for n in counts)):
        shift = sum(map(np.multiply, turns, periods), np.zeros(domain.dimension))
        extent = np.array([*across, (low, high)]) + shift[:, None]
        image = replace(well, extent=tuple(map(tuple, extent.tolist())))
        images.append(times(*(profile(image, space, c) for c in range(domain.dimension))))
    return plus(*images)


def _gauss_rule(edges: Array) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(6)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def shape(well: Well, domain: Domain) -> Formula:
    """The Gaussian with its exact integral, where a grid takes that of its own quadrature."""
    if domain.map:
        whole, count = domain.map.of(gaussian(well, domain)), _CELLS[domain.dimension]
        parts = enumerate(in_box(well, domain))
        rules = [_gauss_rule(samples(own, domain, a, count)) for a, own in parts]
        points, weights = (np.ix_(*own) for own in zip(*rules, strict=True))
        values = domain.map.values([times(whole, domain.density())], points)
        return over(whole, number(np.sum(values * math.prod(weights))))
    factors = []
    for a in range(domain.dimension):
        own, (nodes, sizes) = profile(well, domain, a), _gauss_rule(samples(well, domain, a))
        weighted = own if a else times(own, domain.density())
        factors.append(over(own, number(np.sum(sizes * weighted({AXES[a]: nodes})))))
    return times(*factors)
