"""Finds features of the data, wells and viscous layers that are too narrow for the grid."""

import math
from dataclasses import replace

import numpy as np

from parspec.arrays import AXES
from parspec.case import wells
from parspec.case.domain import Domain
from parspec.case.schema import Datum, Well
from parspec.case.wall_layers import THINNEST_LAYER, WallLayer
from parspec.checks.sampling import named_place, values_on
from parspec.formulas.discontinuities import NEAR_EDGE, sided
from parspec.formulas.expression import Formula
from parspec.formulas.minima import Point
from parspec.grid.axes import make_axes
from parspec.grid.axis import Axis

#: A feature is too narrow if the grid's interpolant misses by this part of the formula's range.
_MOST_MISS = 0.1
#: A well or a viscous layer sets the flow round it, and so must be resolved better.
_WELL_MISS = 0.03
#: A viscous layer changes the flow by about its own part of the axis. Below this, Darcy's law does.
_THIN_LAYER = 1e-4
#: A coefficient whose logarithm has a smaller range than this has no features that matter.
_LEAST_RANGE = 1e-3
#: No higher degree is advised.
_MOST_DEGREE = 2048
#: Points along the axis that is examined.
_ALONG = 1500


def narrowest_feature(
    formula: Formula, datum: Datum, domain: Domain, a: int, axis: Axis, across: Point
) -> tuple[dict[str, float], tuple[float, float]] | None:
    """Where the interpolant along an axis misses most, and the stretch that it misses."""
    name, (low, high) = AXES[a], axis.bounds
    count = min(_ALONG, _ALONG**2 // axis.size)  # a grid finer than that leaves only the hints
    fine = np.union1d(np.linspace(low, high, 2 * count + 1)[1::2], across[name])
    fine = fine[np.abs(np.subtract.outer(fine, axis.edges)).min(axis=1) > NEAR_EDGE * axis.length]
    true, nodal = (
        np.moveaxis(values_on(sided(formula), datum, domain, across | {name: points}), -1 - a, 0)
        for points in (fine, axis.inside(NEAR_EDGE))
    )
    # A hint may be the one point at which the formula is 0/0.
    is_defined = np.isfinite(true)
    level = true.flat[np.argmax(is_defined)]
    true, nodal = np.where(is_defined, true, level), np.where(np.isnan(nodal), level, nodal)
    spread = np.ptp(np.concatenate([true, nodal]))
    least = _LEAST_RANGE if datum.is_ratio else 1e-12 * np.abs(true).max()
    misses = np.abs(np.tensordot(axis.interpolation(fine), nodal - nodal[:1], 1) + nodal[:1] - true)
    misses *= is_defined
    if not (spread > least and misses.max() > _MOST_MISS * spread):
        return None
    along, *others = np.unravel_index(np.argmax(misses), misses.shape)
    names = [other for other in reversed(across) if other != name]
    place = {name: fine[along]} | {n: across[n][i] for n, i in zip(names, others, strict=True)}
    # The stretch reaches out to where the formula has come back to its level around the feature.
    line = {n: np.array([value]) for n, value in place.items()}
    reaches = axis.length * 0.5 ** np.arange(40, 0, -1)
    sides = [
        values_on(
            formula, datum, domain, line | {name: np.clip(place[name] + s * reaches, low, high)}
        ).ravel()
        for s in (1, -1)
    ]
    changes = np.maximum(*(np.abs(side - true[along][tuple(others)]) for side in sides))
    changes = np.nan_to_num(changes)
    width = 3 * reaches[np.argmax(changes >= min(0.5 * misses.max(), changes.max()))]
    shown = {n: place[n] for n in sorted(place) if n in formula.variables}
    return shown, (max(place[name] - width, low), min(place[name] + width, high))


def feature_warning(key: str, domain: Domain, a: int, place: dict[str, float], mend: str) -> str:
    return (
        f"{key} has a feature at {named_place(place, domain)} that is too narrow for the grid "
        f"along {domain.coordinates[a]}, so the result may be far off. {mend}"
    )


def well_miss(real: Well, domain: Domain) -> tuple[int, float, Well] | None:
    """The first axis that misses too much of it, how much, and the well in the box."""
    for a, (axis, well) in enumerate(
        zip(make_axes(domain), wells.in_box(real, domain), strict=True)
    ):
        own = wells.profile(well, domain, a)
        points = wells.samples(well, domain, a, 40)
        true, nodal = (np.zeros(len(at)) + own({AXES[a]: at}) for at in (points, axis.nodes))
        miss = np.abs(axis.interpolation(points) @ nodal - true).max() / true.max()
        if miss > _WELL_MISS:
            return a, miss, well
    return None


def well_warning(real: Well, domain: Domain, is_automatic: bool) -> str:
    if not (found := well_miss(real, domain)):
        return ""
    a, miss, well = found
    mend, name = 'set edges = "auto" in [domain] or raise its degree', domain.coordinates[a]
    if is_automatic or domain.periodic[a]:
        finer = domain
        while (left := well_miss(real, finer)) and max(finer.degrees) < _MOST_DEGREE:
            finer = with_higher_degree(finer, left[0])
        mend = f"raise domain.degree to {list(finer.degrees)}"
    return (
        f"wells.{well.name} is too narrow for the grid along {name}, which misses "
        f"{miss:.0%} of its Gaussian at {name} = {well.extent[a][0]:g}. Its rate is exact, "
        f"but the fields near it are not. Widen its radius, or {mend}"
    )


def with_higher_degree(domain: Domain, a: int) -> Domain:
    degrees = list(domain.degrees)
    degrees[a] = min(2 * math.ceil(0.75 * degrees[a]), max(_MOST_DEGREE, degrees[a]))
    return replace(domain, degrees=tuple(degrees))


def layer_warning(layer: WallLayer, domain: Domain, is_automatic: bool) -> str:
    (a, start, thickness), axis = layer, make_axes(domain)[layer.axis]
    thickness = np.copysign(max(abs(thickness), THINNEST_LAYER * axis.length), thickness)
    points = np.clip(start + thickness * np.geomspace(0.03, 30, 40), *axis.bounds)
    true, nodal = (np.exp(-abs((at - start) / thickness)) for at in (points, axis.nodes))
    if not (miss := np.abs(axis.interpolation(points) @ nodal - true).max()) > _WELL_MISS:
        return ""
    name = domain.coordinates[a]
    found = (
        f"the viscous layer at {name} = {start:g} is sqrt(viscosity / alpha) = "
        f"{abs(layer.thickness):.2g} thick, and the grid misses {miss:.0%} of it"
    )
    if is_automatic:
        return f"{found}. So the flow and the fluxes there may be far off. Raise domain.degree"
    if abs(thickness) < _THIN_LAYER * axis.length:
        return (
            f"{found}. So thin a layer hardly changes the flow, but the grid makes it as thick as "
            'its first gap. Leave out flow.viscosity, or resolve it by edges = "auto" in [domain], '
            "which needs an implicit time.scheme"
        )
    return (
        f'{found}. So the flow and the fluxes there may be far off. Set edges = "auto" in '
        "[domain], or raise its degree"
    )
