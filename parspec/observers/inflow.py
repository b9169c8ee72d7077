"""Warns of fluid that enters where no condition says what it carries, and ends a run that it ruins.

What enters is then whatever the grid makes of it, so no method can keep that scalar right. By the
maximum principle, its extremes move outwards no faster than its supplies push them.
"""

from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.diagnostics.inflow import unconditioned_inflows
from parspec.errors import SolverError
from parspec.observers.observer import Context, Frame, Observer
from parspec.physics.scales import ROUNDING
from parspec.stepping.stabilisation import REVIEW_EVERY

#: Spectral fields overshoot a jump by a tenth, and on a far too coarse grid by a few times its
#: height. A scalar that is this many times the width of its range outside it has run away.
_TOO_FAR = 5.0


class Inflow(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        #: By name, for the scalars that such fluid has reached: the range that they may cover.
        self._ranges: dict[str, list[float]] = dict(context.memory.get("ranges", {}))

    def check(self, frame: Frame) -> None:
        model, state = frame.model, frame.state
        if model.fluid.is_closed:
            return
        for i, equation in enumerate(model.transport.equations):
            name, is_due = equation.name, frame.is_output or not state.step % REVIEW_EVERY
            if name in self._ranges:
                self._follow(frame, i)
            for face in (
                unconditioned_inflows(model, state, frame.balance.terms, i) if is_due else ()
            ):
                self.context.log.warn(
                    f"fluid enters through {face.name}, where no condition says what {name} it "
                    f"carries, so {name} may drift or run away. Say what enters, as in "
                    f"boundary.{face.name}.{name} = {{ inflow = 0 }}, or fix its value"
                )
                if (
                    self.context.in_time
                    and equation.has_maximum_principle
                    and name not in self._ranges
                ):
                    (low,), (high,) = model.grid.extremes([state.scalars[i]])
                    self._ranges[name] = [
                        min(low, model.scales.low[i]),
                        max(high, model.scales.high[i]),
                    ]

    def _follow(self, frame: Frame, i: int) -> None:
        model, state, terms, name = (
            frame.model,
            frame.state,
            frame.balance.terms[i],
            frame.state.names[i],
        )
        grid, field = model.grid, state.scalars[i]
        supply: Array = np.zeros(grid.shape) + terms.source
        for j, reaction in terms.reaction.items():
            supply -= reaction * state.scalars[j]
        for face, flux in terms.flux.items():
            grid.add_flux(face, flux - terms.transfer.get(face, 0.0) * grid.on(face, field), supply)
        (fall, least), (rise, most) = grid.extremes(
            [state.step_size * supply / terms.capacity, field]
        )
        (low, high), (lows, highs) = self._ranges[name], model.wall_extremes(state.time)
        low, high = min(low + min(fall, 0), lows[i]), max(high + max(rise, 0), highs[i])
        width = high - low + ROUNDING / model.case.solver.tolerance * max(high, -low)
        if max(most - high, low - least) > _TOO_FAR * width:
            peak = most if most - high > low - least else least
            raise SolverError(
                f"{name} runs away: it has reached {peak:.3g}, but its data and its sources "
                f"account only for {low:.6g} to {high:.6g}"
            )
        self._ranges[name] = [float(low), float(high)]

    def memory(self) -> dict[str, Any]:
        return {"ranges": dict(self._ranges)}
