"""Makes a step keep the amounts to rounding, however roughly an iteration has solved it.

Each scalar is shifted by one constant at its free nodes, so that its integral equation holds.
The shifts are no larger than the solver's error. Without them, that error would add up over the
steps, and a stiff supply would multiply it.
"""

from collections.abc import Mapping

import numpy as np

from parspec.arrays import Array, Value
from parspec.model.model import Model
from parspec.parallel.collective import agreed, total
from parspec.physics.transport import Balance


def restore_amounts(model: Model, balance: Balance, scalars: Array, is_stiff: bool) -> None:
    """Unless the supplies are stiff, only for scalars that neither a flow nor a value lets out."""
    grid, operator = model.grid, balance.operator
    # In their integrals, the terms that couple nodes cancel.
    closed = [
        i
        for i, row in enumerate(operator.rows)
        if not (row.fixed.anywhere or row.leaks)
        and (model.fluid.is_closed or not operator.advects(i))
    ]
    members = list(range(operator.count)) if is_stiff else closed
    if not members:
        return
    sums = np.zeros((len(members), 1 + len(members)))
    with grid.scratch(2) as (ones, out):

        def integral(i: int, fields: Mapping[int, Array], start: Value) -> float:
            out[...] = start
            for j in operator.columns(i):
                if j in fields:
                    (operator.add_local if i in closed else operator.add_block)(
                        i, j, fields[j], out
                    )
            operator.rows[i].fixed.put(out, 0.0)
            return float(np.vdot(grid.weights, out))

        for k, j in enumerate(members):
            sums[k, 0] = integral(j, dict(enumerate(scalars)), -balance.load[j])
            ones.fill(1)
            operator.rows[j].fixed.put(ones, 0.0)
            sums[:, 1 + k] = [integral(i, {j: ones}, 0.0) for i in members]
    sums = total(grid.comm, sums)
    shifts = sums[:, 0] / sums[:, 1]
    if members[1:]:
        shifts = agreed(grid.comm, np.linalg.solve(sums[:, 1:], sums[:, 0]))
    for j, shift in zip(members, shifts.tolist(), strict=True):
        fixed = operator.rows[j].fixed
        walls = scalars[j].ravel()[fixed.nodes]
        scalars[j] -= shift
        fixed.put(scalars[j], walls)
