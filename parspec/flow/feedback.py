"""Solves for the rates of the wells that follow a pressure, however stiffly they do.

The flow is linear in the rates z that they add, and in the level c of each floating region. So with
the responses M and E of the pressures that they read, their gains B, and their parts U in the
regions, a small system gives both:

    z = B (p₀ + M z + E c),    U z = the net outflow of all else
"""

from collections.abc import Callable

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.flow.leakage import Gains, Losses
from parspec.linear.operator import Operator
from parspec.parallel.collective import agreed
from parspec.physics.balance import outflow_of
from parspec.physics.continuity import Continuity
from parspec.physics.motion import Supplied
from parspec.physics.scales import ROUNDING

#: The second pass has the rates. A stiff gain magnifies its errors, and a third takes those out.
_MOST_PASSES = 3


class Feedback:
    """It keeps the responses for as long as the operator stays the same."""

    def __init__(self, fluid: Continuity) -> None:
        self._fluid, self._wells, self._regions = fluid, fluid.wells, fluid.regions
        self._operator: Operator | None = None

    def _read(self, gains: Gains, pressure: Array) -> Array:
        return self._wells.means(pressure[None])[gains.places, 0]

    def _field(self, gains: Gains, rates: Array) -> Array:
        return self._wells.field(np.bincount(gains.wells, rates, self._wells.count))

    def source(self, gains: Gains, pressure: Array) -> Array:
        """What the wells add to q for that pressure."""
        return self._field(gains, gains.matrix @ self._read(gains, pressure))

    def _set_up(self, losses: Losses, gains: Gains, respond: Callable[[Supplied], Array]) -> None:
        grid, regions, responses, parts = self._fluid.grid, self._regions, [], []
        for unit in np.eye(len(gains.wells)):
            source = self._field(gains, unit)
            responses.append(self._read(gains, respond(Supplied({}, source))))
            parts.append(regions.integrals(source))
        self._levels = np.flatnonzero(losses.floating & np.any(parts, axis=0))
        lifts = [
            self._read(gains, np.zeros(grid.shape) + regions.spread(np.arange(regions.count) == k))
            for k in self._levels
        ]
        matrix = np.eye(len(responses) + len(lifts))
        matrix[: len(responses)] -= gains.matrix @ np.transpose(responses + lifts)
        matrix[len(responses) :] = np.pad(
            np.transpose(parts)[self._levels], [(0, 0), (0, len(lifts))]
        )
        try:
            self._matrix, self._inverse = matrix, np.linalg.inv(agreed(grid.comm, matrix))
        except np.linalg.LinAlgError:
            raise SolverError(
                "the rates of the wells that follow a pressure have no single solution"
            ) from None

    def solve(
        self,
        operator: Operator,
        losses: Losses,
        supplied: Supplied,
        solve: Callable[[Supplied], Array],
        respond: Callable[[Supplied], Array],
    ) -> None:
        """Both functions return a pressure: with all the data, and with the supplies alone."""
        grid, regions, gains = self._fluid.grid, self._regions, losses.gains
        assert gains
        if operator is not self._operator:
            self._set_up(losses, gains, respond)
            self._operator = operator
        rates, source = np.zeros(len(gains.wells)), supplied.source
        for passes in range(1, _MOST_PASSES + 1):
            pressure = solve(supplied._replace(source=source))
            net = outflow_of(grid, regions, supplied._replace(source=source))[0][self._levels]
            wanted = gains.matrix @ self._read(gains, pressure)
            changes = agreed(grid.comm, self._inverse @ np.append(wanted - rates, net))
            more, levels = np.split(changes, [len(rates)])
            misses = abs(self._matrix[:, : len(rates)] @ more).max()  # if only the levels moved
            if passes == _MOST_PASSES or agreed(grid.comm, misses <= ROUNDING * abs(rates).max()):
                break
            rates, source = rates + more, source + self._field(gains, more)
        pressure += regions.spread(np.bincount(self._levels, levels, regions.count))
