"""All of a case's data on one grid."""

from typing import NamedTuple

from parspec.arrays import Value
from parspec.case.schema import Case
from parspec.grid.mapped import make_grid
from parspec.parallel.runtime import Comm
from parspec.physics.continuity import Continuity
from parspec.physics.darcy import Darcy
from parspec.physics.reentrant import corner_friction
from parspec.physics.scales import Scales
from parspec.physics.transport import Transport
from parspec.physics.viscous_walls import ViscousWalls
from parspec.physics.wells import Wells
from parspec.timeline.means import StepMeans


class Viscous(NamedTuple):
    walls: ViscousWalls
    #: What re-entrant corners add to `Darcy.friction`.
    corner_friction: Value


class Physics:
    def __init__(self, case: Case, comm: Comm) -> None:
        self.case, self.comm = case, comm
        self.grid = grid = make_grid(case.domain, comm)
        self.scales = Scales(grid, [scalar.scale for scalar in case.scalars])
        self.darcy = darcy = Darcy(case, grid)
        # The sources of [exact] are what the equations lack at each instant, as in the paper.
        mean = StepMeans(case.time.end if case.time and not case.exact else None)
        self.wells = Wells(case, grid, darcy.rock, mean)
        self.fluid = fluid = Continuity(case, grid, darcy.rock.regions, self.wells, self.scales)
        darcy.motion_of = fluid.motion
        #: All that the flow depends on.
        self.flow_coefficients = [*darcy.coefficients, *fluid.coefficients]
        self.viscous: Viscous | None = None
        if darcy.viscosity:
            walls = ViscousWalls(case, grid, fluid.pressure, darcy.rock.is_sealed)
            resistance = darcy.rock.first_resistance()
            friction = corner_friction(grid, darcy.viscosity, resistance, fluid.pressure, walls)
            self.viscous = Viscous(walls, friction)
        self.transport = Transport(case, grid, fluid, self.scales)
