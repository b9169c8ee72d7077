"""Warns where a key that the case leaves out has a default that decides the result."""

import math

import numpy as np

from parspec.arrays import Array
from parspec.case.names import FLUID_SOURCE
from parspec.formulas.stacks import Stack
from parspec.model.model import Model
from parspec.observers.observer import Context, Frame, Observer
from parspec.physics.coefficient import first_scalars
from parspec.physics.drag import resistance
from parspec.physics.equation import Equation
from parspec.physics.scales import ROUNDING

#: Inertia matters from this part of the drag on.
_LAGGING = 0.05
#: A source that adds less than this part of what it takes elsewhere adds only the grid's errors.
_WIGGLE = 1e-3


class Inertia(Observer):
    """The default is the paper's 1, which in real units means nothing."""

    def observe(self, frame: Frame) -> None:
        model, state, grid = frame.model, frame.state, frame.model.grid
        is_stated = "inertia" in model.case.document.get("flow", {}) or model.case.exact
        if is_stated or not (frame.is_output and frame.earlier) or model.is_at_rest(state):
            return
        terms = model.darcy.terms(state, checked=False)
        drags = zip(
            resistance(terms.alpha, terms.forchheimer, state.velocity), state.velocity, strict=True
        )
        drag = math.hypot(*grid.norms_of([(own,), (model.darcy.friction, u)] for own, u in drags))
        lag = math.hypot(*grid.norms(state.velocity - frame.earlier[0].velocity)) / state.step_size
        if lag > _LAGGING * drag:
            self.context.log.warn(
                f"flow.inertia is not given, so it is the paper's 1, and at t = {state.time:.6g} "
                "the flow lags far behind the force. For Darcy's law, as in ground water, set "
                "flow.inertia = 0. If the lag is meant, set it to 1",
                topic=Inertia,
            )


class UnstatedInflow(Observer):
    """Fluid from a source or a well carries 0 of a scalar, unless the case says otherwise."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        model, wells = context.model, context.model.case.wells
        #: By scalar for which 0 is foreign: the range of its data, and the keys that it lacks, for
        #: the source and then for each well.
        self._lacking: dict[str, tuple[str, list[str]]] = {}
        for equation in model.transport.equations if not model.case.exact else ():
            scalar, document = equation.scalar, model.case.document
            for part in scalar.spelling.section.split("."):
                document = document[part]
            is_stated = "injected" in document or model.fluid.source.formula.is_zero
            keys = ["" if is_stated else scalar.key("injected")]
            keys += [
                f"wells.{own.name}.{scalar.name}" * (scalar.name not in own.carried)
                for own in wells
            ]
            if scalar.advected and any(keys):
                low, high = _stated_range(model, equation)
                if low > ROUNDING * high or high < ROUNDING * low:
                    self._lacking[scalar.name] = f"{low:.6g} to {high:.6g}", keys
        rates = [model.wells.mean(well.rate) for well in wells if self._lacking]
        self._rates = Stack(rates, model.wells.inputs)

    def observe(self, frame: Frame) -> None:
        if not self._lacking or (self.context.in_time and not frame.earlier):
            return
        model, motion = frame.model, frame.model.fluid.motion(frame.state)
        (taken,), (added,) = model.grid.extremes([motion(FLUID_SOURCE)])
        readings = motion.readings if self._rates.variables - {"t"} else np.empty(0)
        enters = [added > max(-_WIGGLE * taken, 0), *(self._rates(motion.time, readings) > 0)]
        for name, (known, keys) in list(self._lacking.items()):
            if key := next(
                (own for own, does in zip(keys, enters, strict=True) if own and does), ""
            ):
                del self._lacking[name]
                self.context.log.warn(
                    f"{key} is not given, so fluid enters with {name} = 0, though its data range "
                    f"from {known}. Give the {name} of that fluid, even if it is 0"
                )


def _stated_range(model: Model, equation: Equation) -> tuple[float, float]:
    """Of the initial field, the walls' values, and what is said to enter."""
    values: list[Array] = [first_scalars(model.grid, model.case)[equation.index].ravel()]
    for time in (0.0, model.case.time.end) if model.case.time else (0.0,):
        values += [equation.dirichlet.values(time), *equation.outside.on_walls(time)]
        stated = (well.carried.get(equation.name) for well in model.case.wells)
        values += [np.array([own({"t": time})]) for own in stated if own and own.variables <= {"t"}]
    (low,), (high,) = model.grid.extremes([np.concatenate(values)])
    return low, high
