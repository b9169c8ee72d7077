"""Where nothing holds the level of the pressure, what flows in must flow out."""

from collections.abc import Sequence

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.domain import Domain, Face
from parspec.formulas.expression import times
from parspec.grid.grid import Grid
from parspec.grid.pointwise import is_zero
from parspec.parallel.collective import on_root, total
from parspec.physics.coefficient import Coefficient, nodal
from parspec.physics.motion import Supplied
from parspec.physics.regions import Regions
from parspec.physics.well_posedness import IllPosed

#: Of the flow through the walls, a net part below this is a rounding error.
ROUNDING = 1e-10
#: An imbalance is put down to the grid if finer quadrature leaves less than this part of it.
_QUADRATURE = 0.25


def outflow_of(grid: Grid, regions: Regions, supplied: Supplied) -> tuple[Array, Array]:
    """From each region: the net one, and all that flows in or out."""
    parts = [*supplied.u_normal.items(), (None, -supplied.source)]
    sums = [[regions.shares(f, face) for f in (value, abs(value))] for face, value in parts]
    net, gross = total(grid.comm, np.sum(sums, axis=0))
    return net, gross


def balanced(
    grid: Grid,
    regions: Regions,
    floating: Array,
    supplied: Supplied,
    data: Sequence[Coefficient],
    pumped: Value,
    time: float,
) -> Supplied:
    """Without the imbalance that quadrature causes in the `floating` regions. Any other is refused.

    `data` are the formulas behind the supplies, but for the wells.
    """
    (speeds, whole), (net, gross) = supplied, outflow_of(grid, regions, supplied)
    net = np.where(floating, net, 0.0)
    if not net.any():
        return supplied
    is_open = abs(net) > ROUNDING * gross
    if (
        is_open.any()
        and (is_open := is_open & (abs(net) > _rounding_along_walls(grid, data, time))).any()
    ):
        true_net = net
        if not any(c.is_nonlinear for c in data):
            true_net = on_root(
                grid.comm, lambda: sum(_fine_outflow(grid.domain, regions, c, time) for c in data)
            ) - regions.integrals(pumped)
        is_true = abs(true_net) > _QUADRATURE * abs(net) + ROUNDING * gross
        misses_sinks = (gross + net < ROUNDING * gross) & (not is_zero(whole))
        for region in np.flatnonzero(is_open & (is_true | misses_sinks)):
            wrong = true_net[region] if is_true[region] else net[region]
            raise unbalanced(regions, region, wrong, time, not is_zero(whole))
    if is_zero(whole):
        excess = np.divide(net, gross, out=np.zeros(len(net)), where=net != 0)
        return Supplied(
            {f: u - regions.spread(excess, f) * abs(u) for f, u in speeds.items()}, whole
        )
    # What enters stays as it is given, since the scalars' equations count on it.
    excess = np.divide(2 * net, gross + net, out=np.zeros(len(net)), where=net != 0)
    return Supplied(
        {f: u - regions.spread(excess, f) * np.maximum(u, 0) for f, u in speeds.items()},
        whole - regions.spread(excess) * np.minimum(whole, 0),
    )


def unbalanced(
    regions: Regions, region: int, net: float, time: float, has_sources: bool
) -> IllPosed:
    start, name = f"the inflow is unbalanced at t = {time:.6g}", regions.name(region)
    if has_sources or not regions.is_whole:
        return IllPosed(
            f"{start}: wells, flow.source and u_normal together add {-net:.6g} of fluid a unit "
            f"time, but must add 0, since {name} is closed and stores none. Balance their rates, "
            "prescribe p on a face, or run it with flow.storage and flow.initial_pressure"
        )
    return IllPosed(
        f"{start}: u_normal integrates to {net:.6g} over the boundary, but must sum to 0, since "
        "the box stores no fluid. Balance it (u_normal is negative for inflow), prescribe p on a "
        "face, or run it with flow.storage and flow.initial_pressure"
    )


def _rounding_along_walls(grid: Grid, data: Sequence[Coefficient], time: float) -> float:
    """A formula such as sin(pi*x) vanishes on a wall only to a rounding of its size inside."""
    walls = {c.face: c.formula for c in data if c.face and not c.is_nonlinear}
    inside = [np.abs(nodal(grid, formula, time)) for formula in walls.values()]
    sizes = grid.extremes(np.where(np.isfinite(field), field, 0) for field in inside)[1]
    return 1e-14 * float(np.dot(sizes, list(map(grid.area, walls))))


def _fine_outflow(domain: Domain, regions: Regions, datum: Coefficient, time: float) -> Array:
    """Through a face or by a source, by Gauss quadrature on many more points than a grid has."""
    face: Face | None = datum.face
    cells = {1: 10_000, 2: 200, 3: 50}[domain.dimension - bool(face)]
    points, unit_weights = np.polynomial.legendre.leggauss(3)
    variables, elements, weights = dict[str, Array](), [], np.full(1, 1.0 if face else -1.0)
    for axis, edges in enumerate(domain.edges):
        shape = [-1 if a == axis else 1 for a in reversed(range(domain.dimension))]
        if face and axis == face.axis:
            nodes = np.array([domain.plane(face)])
        else:
            ends = np.union1d(np.linspace(edges[0], edges[-1], cells + 1), edges)
            halves = np.diff(ends)[:, None] / 2
            nodes = (ends[:-1, None] + halves * (points + 1)).ravel()
            weights = weights * (halves * unit_weights).reshape(shape)
        elements.append(np.searchsorted(edges[1:-1], nodes).reshape(shape))
        if face and axis == face.axis:
            elements[-1][...] = domain.layer(face)
        variables |= {
            AXES[axis]: nodes.reshape(shape),
            INDICES[axis]: np.arange(nodes.size).reshape(shape),
        }
    parts = weights * times(datum.formula, domain.density(face))({**variables, "t": time})
    is_kept = domain.bounded_by(face) if face else domain.hole_numbers == 0
    parts = np.where(is_kept[tuple(elements[::-1])], parts, 0)
    if regions.is_whole:
        return np.array([parts.sum()])
    labels, parts = np.broadcast_arrays(regions.of_elements[tuple(elements[::-1])], parts)
    return np.bincount(labels.ravel(), parts.ravel(), regions.count + 1)[:-1]
