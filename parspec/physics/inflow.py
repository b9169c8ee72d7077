"""With no pressure boundary, what flows into the box must flow out."""

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.schema import Domain, Face
from parspec.formulas.expression import Formula
from parspec.grid.grid import Grid
from parspec.grid.pointwise import is_zero
from parspec.parallel.collective import on_root, total
from parspec.physics.coefficient import Coefficient, nodal
from parspec.physics.well_posedness import IllPosed

#: Of the flow through the walls, a net part below this is a rounding error.
_ROUNDING = 1e-10
#: An imbalance is put down to the grid if finer quadrature leaves less than this part of it.
_QUADRATURE = 0.25


def balanced(
    grid: Grid, data: dict[Face, Coefficient], source: Coefficient, pumped: Value, time: float
) -> tuple[dict[Face, Value], Value]:
    """`u_normal` and q without the imbalance that quadrature causes. Any other is refused."""
    speeds, spread = {face: datum(time) for face, datum in data.items()}, source(time)
    whole = spread + pumped
    sums = [[grid.face_sum(face, f) for f in (speed, abs(speed))] for face, speed in speeds.items()]
    net, gross = total(grid.comm, np.sum([[0, 0], *sums], axis=0))
    net, gross = net - grid.integral(whole), gross + grid.integral(abs(whole))
    if net == 0:
        return speeds, whole
    if abs(net) > _ROUNDING * gross and abs(net) > _rounding_along_walls(grid, data, time):
        parts = [*data.items(), *[(None, source)] * (not source.formula.is_zero)]
        true_net = on_root(
            grid.comm,
            lambda: sum(
                (1 if f else -1) * _fine_integral(grid.domain, f, c.formula, time) for f, c in parts
            ),
        ) - grid.integral(pumped)
        if abs(true_net) > _QUADRATURE * abs(net) + _ROUNDING * gross:
            raise IllPosed(_complaint(true_net, time, not is_zero(whole)))
        if not is_zero(whole) and gross + net < _ROUNDING * gross:  # the grid misses every sink
            raise IllPosed(_complaint(net, time, True))
    if is_zero(whole):
        excess = float(net / gross)
        return {face: speed - excess * abs(speed) for face, speed in speeds.items()}, whole
    # What enters stays as it is given, since the scalars' equations count on it.
    excess = float(2 * net / (gross + net))
    speeds = {face: speed - excess * np.maximum(speed, 0) for face, speed in speeds.items()}
    return speeds, whole - excess * np.minimum(whole, 0)


def _complaint(net: float, time: float, has_sources: bool) -> str:
    if has_sources:
        return (
            f"the inflow is unbalanced at t = {time:.6g}: wells, flow.source and u_normal together "
            f"add {-net:.6g} of fluid a unit time, but must add 0, since the fluid is "
            "incompressible and the box is closed. Balance their rates, or prescribe p on a face"
        )
    return (
        f"the inflow is unbalanced at t = {time:.6g}: u_normal integrates to {net:.6g} over the "
        "boundary, but must sum to 0, since the fluid is incompressible. Balance it (u_normal is "
        "negative for inflow), or prescribe p on a face"
    )


def _rounding_along_walls(grid: Grid, data: dict[Face, Coefficient], time: float) -> float:
    """A formula such as sin(pi*x) vanishes on a wall only to a rounding of its size inside."""
    inside = [np.abs(nodal(grid, datum.formula, time)) for datum in data.values()]
    sizes = grid.extremes(np.where(np.isfinite(field), field, 0) for field in inside)[1]
    return 1e-14 * float(np.dot(sizes, list(map(grid.area, data))))


def _fine_integral(domain: Domain, face: Face | None, datum: Formula, time: float) -> float:
    """Over a face or the box, by composite Gauss quadrature on many more points than a grid has."""
    cells = {1: 10_000, 2: 200, 3: 50}[domain.dimension - bool(face)]
    points, unit_weights = np.polynomial.legendre.leggauss(3)
    fractions = np.add.outer(np.arange(cells), (points + 1) / 2).ravel() / cells
    variables, weights = dict[str, Array](), np.ones(1)
    for axis, (low, high) in enumerate(domain.bounds):
        shape = [-1 if a == axis else 1 for a in reversed(range(domain.dimension))]
        if face and axis == face.axis:
            nodes = np.array([(low, high)[face.side]])
        else:
            nodes = low + (high - low) * fractions
            along = np.tile(unit_weights * (high - low) / (2 * cells), cells)
            weights = weights * along.reshape(shape)
        variables |= {
            AXES[axis]: nodes.reshape(shape),
            INDICES[axis]: np.arange(nodes.size).reshape(shape),
        }
    return float(np.sum(weights * datum({**variables, "t": time})))
