"""Tells when fluid is taken from rock that has fallen dry, where its pressure means nothing."""

from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.case.water_table import TRACE
from parspec.errors import SolverError
from parspec.model.model import Model
from parspec.observers.observer import Frame, Observer
from parspec.parallel.collective import total
from parspec.physics.state import State

#: A run is looked at with each snapshot, and after so many steps.
_EVERY = 10
#: The nodes beside a shore take less than this part of what all sinks take.
_SHORE = 0.05


def _is_dry(model: Model, state: State) -> Array:
    """Where the trace is most of the mobility."""
    least = 2 * TRACE * model.case.flow.typical_mobility
    return np.broadcast_to(model.darcy.terms(state).diagonal[0] * least >= 1, model.grid.shape)


class DryWells(Observer):
    def check(self, frame: Frame) -> None:
        model, state = frame.model, frame.state
        if not model.case.flow.has_water_table or not (frame.is_output or state.step % _EVERY == 0):
            return
        self._check_wells(frame)
        sinks = np.maximum(-model.fluid.motion(state).supplied.source, np.zeros(model.grid.shape))
        dry, whole = map(model.grid.integral, (sinks * _is_dry(model, state), sinks))
        if dry > _SHORE * whole:
            self.context.log.warn(
                f"{dry / whole:.0%} of the fluid that sinks take comes from rock that is dry. Let "
                "their rate fall to 0 with the depth of the water",
                topic=DryWells,
            )

    def _check_wells(self, frame: Frame) -> None:
        model, found, wells = frame.model, frame.diagnostics, frame.model.wells
        pumping = {name for key, name in model.case.rates.items() if found[key] < 0}
        if not pumping & set(names := [well.name for well in model.case.wells]):
            return
        # The rock round each well, as it would be at the well's own head.
        heads, state = [found[f"p_{name}"] for name in names], frame.state
        state, shapes = replace(state, fields=state.fields.copy()), wells.field(np.ones(len(names)))
        np.divide(wells.field(np.array(heads)), shapes, out=state.pressure, where=shapes > 0)
        wet = total(model.comm, wells.shares_of_means(1.0 * ~_is_dry(model, state)[None]))
        for name, head, part in zip(names, heads, wet.ravel()[-len(names) :], strict=True):
            if name in pumping and part < _SHORE:
                raise SolverError(
                    f"wells.{name} has fallen dry, with p_{name} = {head:.4g}: the rock cannot "
                    f"deliver its rate. Lower that, or let it fall to 0 with p_{name}"
                )
