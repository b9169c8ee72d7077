"""The fields of an eigenmode, and how well the grid resolves them."""

from contextlib import closing

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import velocity_names
from parspec.diagnostics.resolution import Tail, tail_of
from parspec.linear_stability.eigensolver import flow_units
from parspec.linear_stability.spectrum import Mode
from parspec.physics.state import State
from parspec.steady_state.jacobian import Jacobian
from parspec.steady_state.linearisation import Linearisation

#: A mode is of the flow alone if its scalars have less than this part of it, in their units.
_NO_PART = 1e-7


def _leading(linear: Linearisation, mode: Mode) -> slice:
    """The rows of its vector that show its shape: the scalars, or else the stored pressure, or else
    a viscous velocity.
    """
    model, point, count = linear.model, linear.point, len(linear.point.terms)
    moves = bool(model.darcy.viscosity and model.darcy.inertia)
    ends = sorted({count, count + model.fluid.stores, len(mode.vector) if moves else count})
    if len(ends) == 1:
        return slice(count)
    rate = max(abs(mode.eigenvalue), point.slowest_rate)
    units = [*(_units(linear) if count else ()), *flow_units(linear, rate)]
    parts = (linear.grid.norms(abs(mode.vector)) / units)[: ends[-1]]
    groups = (slice(*pair) for pair in zip([None, *ends], ends, strict=False))
    return next(own for own in groups if parts[own].max(initial=-1) >= _NO_PART * parts.max())


def _units(linear: Linearisation) -> Array:
    """A scalar that is zero throughout has the unit that the eigensolver used."""
    if linear.point.scales.all():
        return linear.point.scales
    with closing(Jacobian(linear.model)) as jacobian:
        return jacobian.update(linear, linear.point.diffusive_rate).scaling().columns.ravel()


def _normalised(linear: Linearisation, mode: Mode) -> Array:
    """The largest value in those rows becomes 1."""
    rows = mode.vector[_leading(linear, mode)]
    peaks = linear.grid.comm.allgather(rows.flat[np.argmax(np.abs(rows))])
    return mode.vector / (max(peaks, key=lambda z: z.real**2 + z.imag**2) or 1)


def mode_fields(linear: Linearisation, mode: Mode) -> tuple[State, State]:
    """The real and imaginary parts of all its fields."""
    model, count, rate = linear.model, len(linear.point.terms), linear.point.diffusive_rate
    vector = _normalised(linear, mode)
    # The flow solves its equations with ∂t u = λ u, written as rate · u − (rate − λ) u; and so p.
    past = (rate - mode.eigenvalue) * vector[count:]
    parts = model.new_state(), model.new_state()
    model.refresh()
    for state, part in zip(parts, (np.real, np.imag), strict=True):
        scalars = part(vector[:count]).copy()
        flow = linear.flow_change(scalars, rate, part(past).copy() if len(past) else None)
        state.fields[...] = flow.fields
        model.extend_pressure(state)
    return parts


def mode_tail(linear: Linearisation, mode: Mode) -> Tail:
    """Of the scalars that take a real part in the mode."""
    names, rows = linear.model.transport.names, _leading(linear, mode)
    scalars = _normalised(linear, mode)[rows]
    if rows.start == len(names) + linear.model.fluid.stores:
        floors = np.full(len(scalars), linear.grid.norms(abs(scalars)).max())
        return tail_of(
            linear.grid, scalars.real, velocity_names(len(scalars)), floors, is_mode=True
        )
    if rows.start is not None:
        pressure = mode_fields(linear, mode)[0].pressure
        return tail_of(linear.grid, pressure[None], ["p"], np.ones(1), is_mode=True)
    sizes, units = linear.grid.norms(abs(scalars)), _units(linear)
    # What the eigensolver leaves in a scalar that takes no part is noise, and rough.
    floors = (sizes / units).max() * units
    return tail_of(linear.grid, scalars.real, names, floors, is_mode=True)
