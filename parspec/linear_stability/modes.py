"""The fields of an eigenmode, and how well the grid resolves them."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from parspec.arrays import Array
from parspec.case.names import velocity_names
from parspec.diagnostics.resolution import Tail, tail_of
from parspec.equations.term import Role
from parspec.linear_stability.eigensolver import FULL
from parspec.linear_stability.resolvent import (
    Resolvent,
    dynamic_unknowns,
    shifted,
    unknowns_of_modes,
)
from parspec.linear_stability.spectrum import Mode
from parspec.physics.state import State
from parspec.steady_state.linearisation import Linearisation
from parspec.system.unknowns import PRESSURES

#: A mode is of the flow alone if its scalars have less than this part of it, in their units.
_NO_PART = 1e-7


def _units(linear: Linearisation, mode: Mode) -> Array:
    """Of its fields. A scalar that is zero throughout has the unit that the eigensolver used."""
    point, rows = linear.point, dynamic_unknowns(linear)
    if len(rows) == len(point.scales) and point.scales.all():
        return point.scales
    return shifted(linear, max(abs(mode.eigenvalue), point.slowest_rate))[2][rows]


def _leading(linear: Linearisation, mode: Mode) -> tuple[Role, list[int]]:
    """The rows of its vector that show its shape: the scalars, or else the stored pressure, or else
    a viscous velocity.
    """
    roles = [linear.unknowns.each[j].role for j in dynamic_unknowns(linear)]
    groups = {
        role: [k for k, own in enumerate(roles) if own is role]
        for role in (Role.SCALAR, Role.PRESSURE, Role.VISCOUS_VELOCITY)
        if role in roles
    }
    if len(groups) > 1:
        parts = linear.grid.norms(abs(mode.vector)) / _units(linear, mode)
        most = max(parts[rows].max() for rows in groups.values())
        groups = {
            role: rows for role, rows in groups.items() if parts[rows].max() >= _NO_PART * most
        }
    return next(iter(groups.items()))


def _normalised(linear: Linearisation, mode: Mode) -> Array:
    """The largest value in those rows becomes 1."""
    rows = mode.vector[_leading(linear, mode)[1]]
    peaks = linear.grid.comm.allgather(rows.flat[np.argmax(np.abs(rows))])
    return mode.vector / (max(peaks, key=lambda z: z.real**2 + z.imag**2) or 1)


def whole_modes(linear: Linearisation, modes: Sequence[Mode]) -> Iterator[Array]:
    """With all the unknowns, since  v = (s − λ) (J + s M)⁻¹ M v."""
    rows = dynamic_unknowns(linear)
    for shift, group in groupby(modes, lambda mode: mode.shift):
        own = list(group)
        resolvent = Resolvent(linear, shift, FULL.inner_rtol, len(own))
        for mode in own:
            vector = _normalised(linear, mode)
            source = (shift - mode.eigenvalue) * vector
            whole = resolvent.whole(source.real) + 0j
            if mode.eigenvalue.imag:
                whole += 1j * resolvent.whole(source.imag)
            whole[rows] = vector
            yield whole


def mode_fields(linear: Linearisation, whole: Array) -> tuple[State, State]:
    """The real and imaginary parts of one of those."""
    model, unknowns = linear.model, unknowns_of_modes(linear)
    parts = [unknowns.to_state(own.copy(), model.new_state()) for own in (whole.real, whole.imag)]
    for state in parts:
        model.extend_pressure(state)
    return parts[0], parts[1]


def mode_tail(linear: Linearisation, mode: Mode) -> Tail:
    """Of the scalars that take a real part in the mode."""
    grid, (role, rows) = linear.grid, _leading(linear, mode)
    fields = _normalised(linear, mode)[rows]
    if role is Role.VISCOUS_VELOCITY:
        floors = np.full(len(fields), grid.norms(abs(fields)).max())
        return tail_of(grid, fields.real, velocity_names(len(fields)), floors, is_mode=True)
    if role in PRESSURES:
        state = linear.model.new_state()
        state.pressure[...] = fields[0].real
        linear.model.extend_pressure(state)
        return tail_of(grid, state.pressure[None], ["p"], np.ones(1), is_mode=True)
    sizes, units = grid.norms(abs(fields)), _units(linear, mode)[rows]
    # What the eigensolver leaves in a scalar that takes no part is noise, and rough.
    floors = (sizes / units).max() * units
    return tail_of(grid, fields.real, linear.model.transport.names, floors, is_mode=True)
