"""Gathers for `--accuracy` what a result does not hold: where its grid is too coarse, over the
whole run, and the fields at fixed places.
"""

from functools import reduce

import numpy as np

from parspec.arrays import Array
from parspec.diagnostics.roughness import roughness
from parspec.model.model import Model
from parspec.observers.observer import Context, Frame, Observer
from parspec.parallel.collective import total
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State

#: In a run, the grid is looked at once in so many steps.
_EVERY = 10
#: The places along each axis, as parts of it. They avoid the edges that cases tend to have.
_PLACES = (np.arange(11) + 0.382) / 11
#: What varies by less than this part of its scale may be no more than the errors of its solves.
_UNIFORM = 1e-4


def surveyed(model: Model, state: State, is_mode: bool = False) -> list[Array]:
    """The tables of `roughness`. The velocity counts by the pressure, unless it is viscous."""
    scales = model.scales(ROUNDING / _UNIFORM, state.scalars) * (not is_mode)
    if is_mode:  # a scalar that takes no part in it has nothing but errors
        scales += model.grid.largest(np.abs(state.scalars))
    fields = list(zip(state.scalars, (_UNIFORM * scales).tolist(), strict=True))
    if not (is_mode and len(state.scalars)) and not model.is_at_rest(state):
        speed = model.grid.largest(np.abs(state.velocity))
        flow = [(u, speed) for u in state.velocity] if model.viscous else []
        fields += flow or [(state.pressure, _UNIFORM**2 * model.grid.largest(abs(state.pressure)))]
    return roughness(model.grid, fields)


class Survey(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._entries = context.summary.entries.setdefault("survey", {"time": 0.0})

    def observe(self, frame: Frame) -> None:
        model, state, entries = frame.model, frame.state, self._entries
        if (self.context.in_time and not frame.earlier) or (
            state.step % _EVERY and not frame.is_output
        ):
            return
        tables = surveyed(model, state)
        entries["latest"] = [own.tolist() for own in tables]
        if self.context.in_time:
            share = 1 - entries["time"] / state.time
            pairs = zip(entries.get("mean", tables), tables, strict=True)
            entries["mean"] = [(own + share * (now - own)).tolist() for own, now in pairs]
            entries["time"] = float(state.time)
        if frame.is_output:
            self._sample(model, state)

    def _sample(self, model: Model, state: State) -> None:
        grid, count = model.grid, len(state.scalars) + 1
        lows, highs = grid.extremes(state.fields[:count])
        self._entries["ranges"] = dict(zip(state.names, (highs - lows).tolist(), strict=False))
        for name, scale in zip(state.names, model.scales(ROUNDING**0.5).tolist(), strict=False):
            self._entries["ranges"][name] = scale
        self._entries["is_at_rest"] = bool(model.is_at_rest(state))
        rows = [axis.interpolation(axis.bounds[0] + axis.length * _PLACES) for axis in grid.axes]
        rows[-1] = rows[-1][:, grid.planes]
        mask = grid.holes.mask if grid.holes else 1.0
        shares = [
            reduce(lambda own, row: np.tensordot(own, row, (0, 1)), rows[::-1], mask * field)
            for field in state.fields[: max(count - 1, 1)]
        ]
        found = total(grid.comm, np.reshape(shares, (len(shares), -1))).tolist()
        self._entries["samples"] = dict(zip(state.names, found, strict=False))
