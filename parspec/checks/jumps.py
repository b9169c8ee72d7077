"""Finds jumps in the data that lie off the edges of the elements."""

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.schema import Datum, Role
from parspec.checks.sampling import named_place, values_on
from parspec.formulas.discontinuities import NEAR_EDGE, Places
from parspec.formulas.expression import Formula
from parspec.formulas.minima import Point

#: A formula jumps if it changes by this part of its range across a place.
_LEAST_JUMP = 1e-6
_MOST_LISTED = 6


def off_the_edges(
    formula: Formula, datum: Datum, domain: Domain, places: Places, across: Point
) -> Point:
    """Those of the places at which the whole formula does jump, and no edge lies."""
    a, name = places.axis, AXES[places.axis]
    edges, points = np.array(domain.edges[a]), places.points[name]
    element = np.clip(np.searchsorted(edges, points) - 1, 0, len(edges) - 2)
    reach = NEAR_EDGE * np.diff(edges)[element] + 4 * np.spacing(np.abs(edges).max())
    is_off = np.minimum(points - edges[element], edges[element + 1] - points) > reach
    points, reach = points[is_off], reach[is_off]
    found = {other: values[is_off] for other, values in places.points.items()}
    if not len(points):
        return found
    everything = values_on(formula, datum, domain, across)
    if places.is_flat:
        sides = [
            values_on(formula, datum, domain, across | {name: points + sign * reach})
            for sign in (1, -1)
        ]
        sides = [np.moveaxis(side, -1 - a, 0).reshape(len(points), -1) for side in sides]
    else:
        spots = [
            across | {n: values[i : i + 1] for n, values in found.items()}
            for i in range(len(points))
        ]
        sides = [
            np.array(
                [
                    values_on(
                        formula, datum, domain, spot | {name: spot[name] + sign * step}
                    ).ravel()
                    for spot, step in zip(spots, reach, strict=True)
                ]
            )
            for sign in (1, -1)
        ]
    sizes = np.nan_to_num(np.abs(sides[0] - sides[1])).max(axis=1)
    is_jump = sizes > _LEAST_JUMP * np.ptp(np.nan_to_num(everything))
    return {other: values[is_jump] for other, values in found.items()}


def jump_warning(datum: Datum, domain: Domain, found: Places, missed: Point, flat: Array) -> str:
    key, name = datum.key, AXES[found.axis]
    place = named_place({other: values[0] for other, values in missed.items()}, domain)
    shown = domain.coordinates[found.axis]
    blind = "so the result may be wrong by any amount, at any degree"
    if domain.periodic[found.axis] or not len(flat):
        kind = (
            f"along the periodic axis {shown}, which can have no edges"
            if domain.periodic[found.axis]
            else "on a front that moves"
            if found.is_flat
            else "on a line that is not along the axes"
        )
        width = 2 * np.ptp(domain.bounds[found.axis]) / domain.nodes[found.axis]
        return (
            f"{key} jumps at {place}, {kind}. The grid sees it only at its nodes, {blind}. Smooth "
            f"it over a few nodes, as in (1 + tanh(distance/{width:.2g}))/2"
        )
    listed = ", ".join(f"{value:.10g}" for value in flat[:_MOST_LISTED])
    more = f" and {len(flat) - _MOST_LISTED} more places" * (len(flat) > _MOST_LISTED)
    if datum.role is Role.OUTPUT:
        return (
            f"{key} jumps at {shown} = {listed}{more}, where the grid has no edge, so its value "
            f'may be far off. "auto" does not follow the outputs: give in [domain] all the edges, '
            f"with {name} = [{listed}]"
        )
    return (
        f"{key} jumps at {shown} = {listed}{more}, where the grid has no edge, {blind}. Add to "
        '[domain]: edges = "auto"' + f", or edges = {{ {name} = [{listed}] }}" * (not more)
    )
