"""The state from which a command starts, and the checks of the data against it."""

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.names import SPEED, motion_names, velocity_names
from parspec.case.typical import typical_flow
from parspec.errors import InputError
from parspec.flow.flow_solver import LinearFlow
from parspec.flow.leakage import Losses
from parspec.formulas.expression import ZERO
from parspec.formulas.step_time import StepTime
from parspec.model.model import Model
from parspec.physics import well_posedness
from parspec.physics.bores import Bores
from parspec.physics.coefficient import nodal
from parspec.physics.drag import FlowTerms, resistance
from parspec.physics.state import State

#: The times at which data are looked at before a run. A prime, so that few periods fit.
_LOOKS_AHEAD = 17
#: Of all that a later source could add to a scalar, this part is too little to matter.
_NEGLIGIBLE_SUPPLY = 1e-6
#: The first pressure of a flow with inertia is only shown. A law that uses it takes these passes.
_PASSES = 20

#: Writes the steady flow of a state's scalars into it.
FindFlow = Callable[[Model, State], None]


def given_state(model: Model, fields: Mapping[str, Array]) -> State:
    """The case's initial fields, or those of `fields`, after checking the data against them.

    The scales start from them too.
    """
    case, state = model.case, model.new_state()
    held = {"p": model.fluid.pressure} | {e.name: e.dirichlet for e in model.transport.equations}
    for name, dirichlet in held.items():
        for face in dirichlet.empty_patches:
            raise InputError(
                f"boundary.{face.name}.{name}.where must be defined on the whole "
                "face, and hold at one node at least. Widen the patch, or raise domain.degree"
            )
    starts = {scalar.name: (scalar.initial, scalar.key("initial")) for scalar in case.scalars}
    for name, formula in zip(velocity_names(model.grid.dimension), case.flow.initial, strict=True):
        starts[name] = formula, "flow.initial"
    if model.fluid.stores and (case.flow.initial_pressure or "p" in fields):
        starts["p"] = case.flow.initial_pressure or ZERO, "flow.initial_pressure"
    named, requirements = state.named(), []
    if model.darcy.is_general or model.transport.follows_pressure:
        state.pressure.fill(typical_flow(case)["p"])
    for name, (formula, key) in starts.items():
        named[name][...] = fields[name] if name in fields else nodal(model.grid, formula, 0.0)
        requirements.append(well_posedness.finite(named[name], key))
    for component, conducts in zip(state.velocity, model.darcy.rock.conducts, strict=False):
        component *= conducts
    model.grid.without_holes(state.velocity)
    _take_velocity(model, state)
    times = [0.0]
    if case.time and case.unsteady_keys:
        times += np.linspace(0, case.time.end, 1 + _LOOKS_AHEAD)[1:].tolist()
    # Their means in between show a pulse that none of those times does.
    between = [StepTime.of(stop, ((1.0, start, stop),), stop) for start, stop in pairwise(times)]
    try:
        well_posedness.enforce(model.grid, 0.0, requirements)
        _make_continuous(model, state.scalars)
        check_data(model, 0.0, state.scalars)
        for time in () if case.exact else times[1:]:  # they may be known to go wrong later
            check_data(model, time)
    except well_posedness.IllPosed as error:
        raise InputError(str(error)) from None
    _find_scales(model, state.scalars, [*times, *between])
    _require_bounds(model, state.scalars, fields, times)
    return state


def _take_velocity(model: Model, state: State) -> None:
    """A viscous flow goes on from the velocity, which it takes to be continuous."""
    if model.darcy.viscosity:
        state.unprojected[...] = model.grid.gather_scatter.average(state.velocity.copy())


def _require_bounds(
    model: Model, scalars: Array, given: Collection[str], times: list[float]
) -> None:
    """A field that is `given` by a file may overshoot them, until the first step clips it."""
    for equation in model.transport.equations:
        scalar, i = equation.scalar, equation.index
        if not scalar.bounds or scalar.bounds == (-np.inf, np.inf):
            continue
        data = {"its value on a wall": [equation.dirichlet.values(time) for time in times]}
        data |= {} if scalar.name in given else {scalar.key("initial"): [scalars[i]]}
        for name, values in data.items():
            lows, highs = model.grid.extremes(values)
            allowed_error = model.rtol * model.scales(model.rtol)[i]
            if (
                lows.min() < scalar.bounds[0] - allowed_error
                or highs.max() > scalar.bounds[1] + allowed_error
            ):
                raise InputError(
                    f"{scalar.key('bounds')} is {list(scalar.bounds)}, but {name} ranges from "
                    f"{lows.min():.6g} to {highs.max():.6g}"
                )


def _make_continuous(model: Model, scalars: Array) -> None:
    """A jump at an edge takes the mean that keeps the scalar's amount."""
    copies = model.grid.gather_scatter
    if not copies:
        return
    for equation, field in zip(model.transport.equations, scalars, strict=True):
        capacity = np.broadcast_to(equation.capacity(0.0, scalars), field.shape)
        capacity = np.where(capacity > 0, capacity, 1)  # any other is refused next
        field[...] = copies.scatter(copies.average(capacity * field) / copies.average(capacity))


def _find_scales(model: Model, scalars: Array, times: list[float]) -> None:
    grid, scales = model.grid, model.scales
    scales.include(*grid.extremes(scalars))
    for time in times:
        low, high = model.wall_extremes(time)
        scales.include(np.where(low > -np.inf, low, np.nan), np.where(high < np.inf, high, np.nan))
    for i, equation in enumerate(model.transport.equations if times[1:] else ()):
        capacity = grid.mean(equation.capacity(0.0, scalars))
        spreading = grid.mean(equation.diffusion[i](0.0, scalars)) / grid.longest_side**2
        duration = 1 / (1 / times[-1] + spreading / capacity)
        for supply in (equation.source, *equation.flux.values()):
            if "t" in supply.formula.variables and not (supply.is_opaque or supply.follows):
                first, depth = supply(0.0, scalars), grid.longest_side if supply.face else 1
                changes = grid.extremes(abs(supply(t, scalars)) - abs(first) for t in times)[1]
                most = changes[np.isfinite(changes)].max() / depth * duration / capacity
                scales.least[i] = max(scales.least[i], _NEGLIGIBLE_SUPPLY * most)


def initial_state(
    model: Model, fields: Mapping[str, Array], find_flow: FindFlow | None = None
) -> State:
    """The state at t = 0, with the pressure (and without inertia the flow) that fits it.

    `find_flow` finds a steady flow in place of the segregated solver.
    """
    state, case, inertia = given_state(model, fields), model.case, model.darcy.inertia
    if model.fluid.stores and (case.flow.initial_pressure or "p" in fields):
        model.fluid.require_rising(state)
        _start_from_pressure(model, state)
    elif inertia and case.exact and not fields:
        state.pressure[...] = nodal(model.grid, case.exact["p"][0], 0.0)
    elif inertia and not model.fluid.has_pressure_terms:
        for _ in range(_PASSES if any("p" in c.follows for c in model.darcy.coefficients) else 1):
            _find_accelerating_pressure(model, state)
    else:
        _find_steady_flow(model, state, find_flow)
    if dry_rock := model.fluid.dry_rock:
        state.pressure[...] = dry_rock.lifted(state.pressure)
    model.extend_pressure(state)
    if bores := model.wells.bores:
        _fill_casings(model, bores, state)
    if model.fluid.has_pressure_terms:
        state.is_steady = False
        rest = model.grid.gather_scatter.average(model.fluid.residual(model.fluid.motion(state)))
        model.fluid.pressure.fixed.put(rest, 0.0)
        state.storing = [(rest,)]  # whatever the first flow does not carry off
    return state


def _fill_casings(model: Model, bores: Bores, state: State) -> None:
    """A casing starts with the pressure that is given, or else with that round it or in the steady
    flow.
    """
    heads = model.wells.means(state.pressure[None]).ravel()[-model.wells.count :][bores.numbers]
    if state.is_steady:
        heads = model.fluid.motion(state).readings[bores.places[:, -1]]
    given = [well.bore.initial_pressure for well in model.case.wells if well.bore]
    state.heads = [a if b is None else b for a, b in zip(heads.tolist(), given, strict=True)]
    bores.hold(state.heads)


def _solves(model: Model) -> range:
    """A first solve from p = 0 is accurate only beside the hydrostatic pressure."""
    return range(1 if model.flow.is_direct else 2)


def _start_from_pressure(model: Model, state: State) -> None:
    grid, storage = model.grid, np.broadcast_to(model.fluid.storage, model.grid.shape)
    if copies := grid.gather_scatter:  # a jump at an edge takes the mean that keeps the fluid
        weights = storage + (copies.average(storage.copy()) == 0)
        mean = copies.average(weights * state.pressure) / copies.average(weights)
        state.pressure[...] = copies.scatter(mean)
    if not (model.darcy.inertia or (model.case.exact and model.darcy.viscosity)):
        model.flow.find_velocity(state)


def _find_steady_flow(model: Model, state: State, find_flow: FindFlow | None) -> None:
    """With inertia, only its pressure is taken."""
    given = state.velocity.copy() if model.darcy.inertia else None
    try:
        if given is not None:
            require_drag(model, state)
        if find_flow:
            find_flow(model, state)
        elif model.darcy.is_general:
            guess_flow(model, state)
        for _ in () if find_flow or model.darcy.is_general else _solves(model):
            model.flow.solve_for(state, 0.0, None, model.rtol)
    except well_posedness.IllPosed as error:
        start = "without flow.initial_pressure, a run starts from the steady flow, but "
        raise InputError(start * model.fluid.stores + str(error)) from None
    if given is not None:
        state.velocity[...] = given
        _take_velocity(model, state)


def guess_flow(model: Model, state: State) -> None:
    """For Newton's method on a general flow. At rest, a drag that follows the speed misleads it."""
    is_curved = any(set(own.follows) & {*motion_names(3)} for own in model.darcy.drags)
    if is_curved and not model.grid.largest(abs(state.velocity)):
        state.velocity[...] = state.unprojected[...] = typical_flow(model.case)[SPEED]
        if not model.viscous:
            model.flow.solve_for(state, 0.0, None, model.rtol)


def require_drag(model: Model, state: State) -> None:
    """Raises IllPosed unless there can be a steady flow."""
    alpha = {c: c(0.0, state.scalars) for c in model.darcy.alpha.values()}
    well_posedness.enforce(model.grid, 0.0, model.darcy.requirements(alpha, inertia=0))


def _without_drag(model: Model, force: list[Value]) -> LinearFlow:
    """inertia · v + ∇p = force"""
    terms = FlowTerms({(a, a): 0.0 for a in range(len(force))}, force)
    losses = Losses(model.fluid.floating(True))
    mobility = model.flow.mobility_for(terms.alpha, model.darcy.inertia)
    return LinearFlow(model.flow.operator_for(mobility, 0.0, losses), losses, terms)


def _find_accelerating_pressure(model: Model, state: State) -> None:
    """inertia ∂t u + ∇p = force − drag, where ∂t u is free of divergence."""
    terms, given = model.darcy.terms(state), state.velocity.copy()
    drags = resistance(terms.alpha, terms.forchheimer, given)
    force = [f - drag for f, drag in zip(terms.force, drags, strict=True)]
    flow = _without_drag(model, model.flow.with_stresses(force, state))
    flow = flow._replace(walls=model.fluid.pressure.values(0.0))
    for _ in _solves(model):
        model.flow.solve_darcy(flow, state, model.rtol)
    state.velocity[...] = given


def fit_velocity(model: Model, state: State) -> None:
    """With inertia, project the velocity onto those that meet the walls' data and the sources.

    An incompressible fluid does that at once, by an impulse of pressure. Storage and leaks yield.
    """
    fluid, grid = model.fluid, model.grid
    if not model.darcy.inertia or fluid.has_pressure_terms:
        return
    if not fluid.is_closed or grid.largest(np.abs(state.velocity)):
        flow, pressure = _without_drag(model, [0.0] * grid.dimension), state.pressure.copy()
        flow = flow._replace(supplied=fluid.motion(state).supplied, past=state.velocity.copy())
        state.pressure.fill(0)
        model.flow.solve_darcy(flow, state, model.rtol)
        state.pressure[...] = pressure
        _take_velocity(model, state)


def check_data(model: Model, time: float, scalars: Array | None = None) -> None:
    """Raise IllPosed if the data are at fault. Without `scalars`, whatever they may be."""
    darcy, fluid, transport = model.darcy, model.fluid, model.transport
    values = {
        coefficient: coefficient(time, scalars)
        for coefficient in (*model.flow_coefficients, *transport.coefficients)
        if (scalars is not None or not coefficient.depends) and not coefficient.follows
    }
    held = {
        dirichlet.data[face]: value
        for dirichlet in (fluid.pressure, *(e.dirichlet for e in transport.equations))
        for face, value in dirichlet.sampled(time).items()
    }
    requirements = [
        *well_posedness.all_finite(held | values),
        *darcy.requirements(values, darcy.inertia),
        *fluid.requirements(values),
        *transport.requirements(values, values),
    ]
    well_posedness.enforce(model.grid, time, requirements)
    if not fluid.follows_state:
        fluid.supplied(fluid.motion(State.unknown(model.grid, transport.names, time)))
