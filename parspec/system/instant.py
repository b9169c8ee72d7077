"""The system at one moment of a motion whose time derivatives come from elsewhere."""

from collections.abc import Mapping, Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role
from parspec.model.model import Model
from parspec.physics.storage import Storage
from parspec.system.differential import Coefficients, accumulate
from parspec.system.problem import Linearised, Penalty, Problem
from parspec.system.system import System
from parspec.system.unknowns import PRESSURES

#: It tells the data that the state is not steady. A viscous flow is stabilised as a steady one is,
#: so the equations do not depend on the steps in time.
RATE = float(np.finfo(float).tiny)


def _storage(system: System, j: int) -> Storage | None:
    """That of an unknown which is a scalar."""
    own = system.unknowns.each[j]
    if own.role is not Role.SCALAR or own.row is None:
        return None
    return system.physics.transport.equations[own.row].storage


def has_amount(system: System, j: int) -> bool:
    """Whether a formula gives it. It is then that which is differenced in time, and else
    the field.
    """
    if system.unknowns.each[j].role in PRESSURES:
        return bool(system.physics.fluid.stored)
    return bool((storage := _storage(system, j)) and storage.stored)


def differenced(system: System, time: float, fields: Array) -> Array:
    """A stack with a row for each of `system.stored`."""
    cartesian, scalars = system.unknowns.cartesian(fields), fields[system.unknowns.scalars]
    found = np.empty((len(system.stored), *system.grid.shape))
    for out, j in zip(found, system.stored.values(), strict=True):
        storage = _storage(system, j)
        if storage and storage.stored:
            out[...] = storage.stored(time, scalars)
        else:
            out[...] = (
                system.physics.fluid.held(fields[j]) if has_amount(system, j) else cartesian[j]
            )
    return found


class Instant(Problem):
    def __init__(
        self,
        model: Model,
        system: System,
        floating: Array,
        time: float,
        rates: Array,
        penalties: Sequence[Penalty] = (),
    ) -> None:
        """`rates` are the time derivatives of what is `differenced`."""
        super().__init__(model, system, floating, time, (), penalties)
        self.rate, self.rates = RATE, dict(zip(system.stored.values(), rates, strict=True))

    def factors(self, fields: Array) -> Mapping[int, Value]:
        """Those that turn the `rates` into the time derivatives of the amounts."""
        found: dict[int, Value] = {}
        for j in self.rates:
            if not (storage := _storage(self.system, j)):
                found[j] = 1.0 if has_amount(self.system, j) else self.unknowns.each[j].capacity
            elif storage.stored or storage.follows:
                found[j] = 1.0
            else:
                found[j] = storage.capacity(self.time, fields[self.unknowns.scalars])
        return found

    def storing(self, fields: Array) -> dict[int, Value]:
        return {j: factor * self.rates[j] for j, factor in self.factors(fields).items()}

    def storing_slopes(self, linear: Linearised) -> Coefficients:
        found, scalars, first = Coefficients(), linear.point.scalars, linear.unknowns.scalars.start
        for j, rate in self.rates.items():
            if (
                (storage := _storage(self.system, j))
                and storage.is_nonlinear
                and not storage.stored
            ):
                row = linear.unknowns.rows[self.unknowns.names[j]], 0
                slopes = storage.capacity.slopes(
                    self.time, scalars, None, self.model.scales_with(scalars)
                )
                for k, slope in slopes.items():
                    accumulate(found, row, (first + k, 0), slope * rate)
        return found
