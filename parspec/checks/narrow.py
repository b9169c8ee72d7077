"""Finds features of the data, wells and viscous layers that are too narrow for the grid."""

import numpy as np

from parspec.arrays import AXES
from parspec.case import wells
from parspec.case.schema import Datum, Domain, Well
from parspec.case.wall_layers import WallLayer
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
#: Points along the axis that is examined.
_ALONG = 1500


def narrowest_feature(
    formula: Formula, datum: Datum, a: int, axis: Axis, across: Point
) -> tuple[dict[str, float], tuple[float, float]] | None:
    """Where the interpolant along an axis misses most, and the stretch that it misses."""
    name, (low, high) = AXES[a], axis.bounds
    count = min(_ALONG, _ALONG**2 // axis.size)  # a grid finer than that leaves only the hints
    fine = np.union1d(np.linspace(low, high, 2 * count + 1)[1::2], across[name])
    fine = fine[np.abs(np.subtract.outer(fine, axis.edges)).min(axis=1) > NEAR_EDGE * axis.length]
    true, nodal = (
        np.moveaxis(values_on(sided(formula), datum, across | {name: points}), -1 - a, 0)
        for points in (fine, axis.inside(NEAR_EDGE))
    )
    # A hint may be the one point at which the formula is 0/0.
    is_defined = np.isfinite(true)
    true = np.where(is_defined, true, nodal.flat[0])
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
            formula, datum, line | {name: np.clip(place[name] + s * reaches, low, high)}
        ).ravel()
        for s in (1, -1)
    ]
    changes = np.maximum(*(np.abs(side - true[along][tuple(others)]) for side in sides))
    width = 3 * reaches[np.argmax(changes >= min(0.5 * misses.max(), changes.max()))]
    shown = {n: place[n] for n in sorted(place) if n in formula.variables}
    return shown, (max(place[name] - width, low), min(place[name] + width, high))


def feature_warning(
    key: str, domain: Domain, a: int, place: dict[str, float], stretch: tuple[float, float]
) -> str:
    name, degrees = AXES[a], list(domain.degrees)
    degrees[a] *= 2
    mend = f"Set in [domain]: degree = {degrees}, or more"
    inner = [f"{end:.6g}" for end in stretch if end not in domain.bounds[a]]
    if inner and not domain.periodic[a]:
        mend = f"Add to [domain]: edges = {{ {name} = [{', '.join(inner)}] }}, or raise the degree"
    return (
        f"{key} has a feature at {named_place(place, domain)} that is too narrow for the grid "
        f"along {domain.coordinates[a]}, so the result may be far off. {mend}"
    )


def well_warning(real: Well, domain: Domain) -> str:
    sites = zip(make_axes(domain), wells.in_box(real, domain), domain.coordinates, strict=True)
    for a, (axis, well, name) in enumerate(sites):
        own = wells.profile(well, domain, a)
        points = wells.samples(well, domain, a, 40)
        true, nodal = (np.zeros(len(at)) + own({AXES[a]: at}) for at in (points, axis.nodes))
        miss = np.abs(axis.interpolation(points) @ nodal - true).max() / true.max()
        if miss > _WELL_MISS:
            mend = (
                "raise domain.degree"
                if axis.periodic
                else 'set edges = "auto" in [domain] or raise its degree'
            )
            return (
                f"wells.{well.name} is too narrow for the grid along {name}, which misses "
                f"{miss:.0%} of its Gaussian at {name} = {well.extent[a][0]:g}. Its rate is exact, "
                f"but the fields near it are not. Widen its radius, or {mend}"
            )
    return ""


def layer_warning(layer: WallLayer, domain: Domain) -> str:
    (a, start, thickness), axis = layer, make_axes(domain)[layer.axis]
    points = np.clip(start + thickness * np.geomspace(0.03, 30, 40), *axis.bounds)
    true, nodal = (np.exp(-abs((at - start) / thickness)) for at in (points, axis.nodes))
    if not (miss := np.abs(axis.interpolation(points) @ nodal - true).max()) > _WELL_MISS:
        return ""
    name = domain.coordinates[a]
    found = (
        f"the viscous layer at {name} = {start:g} is sqrt(viscosity / alpha) = "
        f"{abs(thickness):.2g} thick, and the grid misses {miss:.0%} of it"
    )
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
