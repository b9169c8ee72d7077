"""Warns of fluid that enters where no condition says what it carries."""

from collections.abc import Iterator

import numpy as np

from parspec.observers.observer import Frame, Observer
from parspec.physics.model import Model
from parspec.physics.state import State
from parspec.physics.transport import Balance
from parspec.stepping.stepper import REVIEW_EVERY

#: Below this Péclet number, diffusion rather than the inflow sets what enters.
_PECLET = 1.0


class Inflow(Observer):
    def check(self, frame: Frame) -> None:
        if frame.is_output or not frame.state.step % REVIEW_EVERY:
            for warning in _unconditioned_inflows(frame.model, frame.state, frame.balance):
                self.context.log.warn(warning)


def _unconditioned_inflows(model: Model, state: State, balance: Balance) -> Iterator[str]:
    """A warning for each face through which fluid enters, with nothing to say what it carries."""
    if model.darcy.is_closed or model.case.exact:
        return
    grid, motion = model.grid, model.darcy.motion(state.time, state.velocity)
    for i, scalar in enumerate(model.case.scalars):
        for face, condition in scalar.boundary.items():
            is_open = face in model.darcy.u_normal or face in model.darcy.pressure.data
            if not (is_open and scalar.advected and condition.kind in ("flux", "gradient")):
                continue
            diffusive = grid.on(face, balance.terms[i].diffusion[i]) / grid.axes[face.axis].length
            peclet = -motion.outflows[face] / diffusive * np.ones_like(grid.on(face, grid.weights))
            if grid.largest(peclet) > _PECLET:
                name = scalar.name
                yield (
                    f"fluid enters through {face.name}, where no condition says what {name} it "
                    f"carries, so {name} may drift or run away. Say what enters, as in "
                    f"boundary.{face.name}.{name} = {{ inflow = 0 }}, or fix its value"
                )
