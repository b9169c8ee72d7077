"""Each scalar f, with its values on the walls and its amount:  ∂t stored.

A capacity that follows the flow has no amount, and gives  capacity ∂t f.  If that is the
water's, a step takes it from the earlier states: see `Storage.waters`.
"""

from collections.abc import Iterator

import numpy as np

from parspec.arrays import Array
from parspec.equations.symbols import Symbols, water_name
from parspec.equations.term import Role, Term, Unknown
from parspec.formulas.expression import ONE, ZERO, Formula, call
from parspec.physics.dirichlet import Dirichlet


def terms(s: Symbols) -> Iterator[Unknown | Term]:
    for own in s.physics.transport.equations:

        def on_walls(time: float, _: object, walls: Dirichlet = own.dirichlet) -> Array:
            return walls.values(time)

        yield Unknown(own.name, Role.SCALAR, own.fixed, on_walls, own.index)
        factor = s.of(own.capacity) if own.storage.follows else ONE
        if own.storage.is_water:
            before = Formula(water_name(own.name))
            factor = before + factor * call("Eq", np.equal, before, ZERO)
        yield Term(own.name, source=-factor * s.storing(own.name))
