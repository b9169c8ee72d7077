"""The fields of an eigenmode, and how well the grid resolves them."""

from contextlib import closing

import numpy as np

from parspec.arrays import Array
from parspec.diagnostics.resolution import Tail, tail_of
from parspec.linear_stability.spectrum import Mode
from parspec.physics.state import State
from parspec.steady_state.jacobian import Jacobian
from parspec.steady_state.linearisation import Linearisation


def _normalised(linear: Linearisation, mode: Mode) -> Array:
    """The largest scalar value becomes 1."""
    point, comm, vector = linear.point, linear.grid.comm, mode.vector
    scalars = vector[: len(point.terms)]
    peak = max(
        comm.allgather(scalars.flat[np.argmax(np.abs(scalars))]),
        key=lambda z: z.real**2 + z.imag**2,
    )
    return vector / (peak or 1)


def mode_fields(linear: Linearisation, mode: Mode) -> tuple[State, State]:
    """The real and imaginary parts of all its fields."""
    model, count, rate = linear.model, len(linear.point.terms), linear.point.diffusive_rate
    vector = _normalised(linear, mode)
    # The flow solves Darcy's law with ∂t u = λ u, written as rate · u − (rate − λ) u.
    past = (rate - mode.eigenvalue) * vector[count:]
    parts = model.new_state(), model.new_state()
    model.refresh()
    for state, part in zip(parts, (np.real, np.imag), strict=True):
        scalars = part(vector[:count]).copy()
        flow = linear.flow_change(scalars, rate, part(past).copy() if len(past) else None)
        state.fields[...] = flow.fields
        state.scalars[...] = scalars
    return parts


def mode_tail(linear: Linearisation, mode: Mode) -> Tail:
    """Of the scalars that take a real part in the mode."""
    point, names = linear.point, linear.model.transport.names
    scalars = _normalised(linear, mode)[: len(names)]
    sizes = linear.grid.norms(abs(scalars))
    units = point.scales
    if not units.all():  # a scalar that is zero throughout has the unit that the eigensolver used
        with closing(Jacobian(linear.model)) as jacobian:
            units = jacobian.update(linear, point.diffusive_rate).scaling().columns.ravel()
    # What the eigensolver leaves in a scalar that takes no part is noise, and rough.
    floors = (sizes / units).max() * units
    return tail_of(linear.grid, scalars.real, names, floors, is_mode=True)
