"""With no pressure boundary, what flows into the box must flow out."""

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.expression import Formula
from parspec.case.schema import Domain, Face
from parspec.grid.grid import Grid
from parspec.parallel.collective import on_root, total
from parspec.physics.coefficient import Coefficient, nodal
from parspec.physics.posedness import IllPosed

#: Of the flow through the walls, a net part below this is a rounding error.
_ROUNDING = 1e-10
#: An imbalance is put down to the grid if finer quadrature leaves less than this part of it.
_QUADRATURE = 0.25


def balanced(grid: Grid, data: dict[Face, Coefficient], time: float) -> dict[Face, Value]:
    """`u_normal` without the imbalance that quadrature causes. Any other is refused."""
    speeds = {face: datum(time) for face, datum in data.items()}
    sums = [[grid.face_sum(face, f) for f in (speed, abs(speed))] for face, speed in speeds.items()]
    net, gross = total(grid.comm, np.sum(sums, axis=0))
    if net == 0:
        return speeds
    if abs(net) > _ROUNDING * gross and abs(net) > _rounding_along_walls(grid, data, time):
        true_net = on_root(
            grid.comm,
            lambda: sum(_fine_integral(grid.domain, f, data[f].formula, time) for f in data),
        )
        if abs(true_net) > _QUADRATURE * abs(net) + _ROUNDING * gross:
            raise IllPosed(
                f"the inflow is unbalanced at t = {time:.6g}: u_normal integrates to "
                f"{true_net:.6g} "
                "over the boundary, but must sum to 0, since the fluid is incompressible. "
                "Balance it (u_normal is negative for inflow), or prescribe p on a face"
            )
    return {face: speed - float(net / gross) * abs(speed) for face, speed in speeds.items()}


def _rounding_along_walls(grid: Grid, data: dict[Face, Coefficient], time: float) -> float:
    """A formula such as sin(pi*x) vanishes on a wall only to a rounding of its size inside."""
    inside = [np.abs(nodal(grid, datum.formula, time)) for datum in data.values()]
    sizes = grid.extremes(np.where(np.isfinite(field), field, 0) for field in inside)[1]
    return 1e-14 * float(sizes @ list(map(grid.area, data)))


def _fine_integral(domain: Domain, face: Face, datum: Formula, time: float) -> float:
    """By composite Gauss quadrature, on many more points than a grid has."""
    cells = 10_000 if domain.dimension == 2 else 200
    points, unit_weights = np.polynomial.legendre.leggauss(3)
    fractions = np.add.outer(np.arange(cells), (points + 1) / 2).ravel() / cells
    variables, weights = dict[str, Array](), np.ones(1)
    for axis, (low, high) in enumerate(domain.bounds):
        shape = [-1] + [1] * axis
        nodes = np.array([(low, high)[face.side]])
        if axis != face.axis:
            nodes = low + (high - low) * fractions
            weights = weights * np.tile(unit_weights * (high - low) / (2 * cells), cells).reshape(
                shape
            )
        variables |= {
            AXES[axis]: nodes.reshape(shape),
            INDICES[axis]: np.arange(nodes.size).reshape(shape),
        }
    return float(np.sum(weights * datum({**variables, "t": time})))
