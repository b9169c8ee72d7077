"""[wells]: each is spread by a Gaussian, exp(−distance² / radius²), whose integral is 1."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.expression import ZERO, Formula, number, over, plus, times
from parspec.case.formula import parse
from parspec.case.reader import REQUIRED, Table, sized_list
from parspec.case.schema import PAPER_SCALARS, Domain, Scalar, Well
from parspec.errors import InputError

#: Beyond so many radii, the Gaussian is below a rounding error.
_REACH = 6.5
_OWN_KEYS = ("at", "radius", "rate")


def read_wells(
    table: Table, domain: Domain, scalars: list[Scalar], remarks: list[str]
) -> Iterator[Well]:
    for name in table.own_names():
        well, names = table.table(name), [scalar.name for scalar in scalars]
        rate, carried, added = well.optional_formula("rate", {"t"}), {}, {}
        may_inject = bool(rate.variables) or rate.value > 0
        for key in set(_OWN_KEYS) & set(names):
            table.report(name, f"the scalar {key} has the name of a well's key; rename it")
        for key in well.entries.keys() & PAPER_SCALARS.keys() - set(names):
            well.report(key, f"the case has no [{PAPER_SCALARS[key].section}] section")
        for scalar in scalars:
            if isinstance(well.entries.get(scalar.name), dict):
                added[scalar.name] = well.table(scalar.name).formula("rate", {"t"})
            elif scalar.name in well:
                carried[scalar.name] = well.formula(scalar.name, {"t"})
                if not (may_inject and scalar.advected):
                    why = (
                        f"{scalar.name} is not advected"
                        if may_inject
                        else "the well injects no fluid"
                    )
                    remarks.append(
                        f"wells.{name}.{scalar.name} has no effect, since {why}. To add it without "
                        f"fluid, write {scalar.name} = {{ rate = ... }}"
                    )
            if may_inject and scalar.advected and scalar.name not in carried:
                remarks.append(
                    f"if wells.{name} injects, its fluid has {scalar.name} = 0, the default"
                )
        yield replace(read_site(well, name, domain), rate=rate, carried=carried, added=added)


def read_site(table: Table, name: str, domain: Domain) -> Well:
    """A well that does nothing."""

    def convert(raw: Any) -> tuple[tuple[float, float], ...]:
        extent = []
        for a, entry in enumerate(sized_list(raw, domain.dimension, "the well's coordinates")):
            if isinstance(entry, list) and a < domain.dimension - 1:
                raise InputError("only the last, vertical coordinate may be a screen, [from, to]")
            ends = (
                sized_list(entry, 2, "the screen's ends")
                if isinstance(entry, list)
                else [entry] * 2
            )
            low, high = (table.to_number("at", end) for end in ends)
            if low > high:
                raise InputError(f"the screen must run upwards, not from {low:g} to {high:g}")
            if low < domain.bounds[a][0] or high > domain.bounds[a][1]:
                raise InputError(f"{AXES[a]} = {entry} is outside the domain")
            extent.append((low, high))
        return tuple(extent)

    extent = table.read("at", convert, REQUIRED, domain.bounds)
    return Well(name, extent, table.positive("radius"), ZERO, {}, {})


def profile(well: Well, domain: Domain, a: int) -> Formula:
    """Its spread along one axis, at any height. A screen that meets a wall does not taper there."""
    (low, high), (first, last) = well.extent[a], domain.bounds[a]
    text, images = "exp(-((s - low)/radius)^2)", 0
    if domain.periodic[a]:
        images = math.ceil(min(_REACH * well.radius / (last - first), 20))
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
    (first, last), near = domain.bounds[a], np.linspace(-_REACH, _REACH, count) * well.radius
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
