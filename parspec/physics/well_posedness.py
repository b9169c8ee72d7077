"""Finds data that are not finite or make the problem ill-posed, and names the place and time."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.domain import Face
from parspec.errors import SolverError
from parspec.grid.grid import Grid
from parspec.grid.pointwise import extremes
from parspec.linear.blocks import least_eigenvalue
from parspec.physics.coefficient import Coefficient

#: What must hold, the value concerned, the complaint if it does not, and the face, if any.
Requirement = tuple[Array | bool, Value, str, Face | None]
Values = Mapping[Coefficient, Value]


class IllPosed(SolverError):
    """The case's data are at fault, at least for the fields at hand."""


def enforce(grid: Grid, time: float, requirements: Iterable[Requirement]) -> None:
    """Raise on every rank if a requirement fails on one."""
    failure = None
    for order, (holds, value, complaint, face) in enumerate(requirements):
        if np.all(holds):
            continue
        position = [grid.on(face, own) if face else own for own in grid.position]
        fails, values, *coordinates = np.broadcast_arrays(np.logical_not(holds), value, *position)
        if fails.any():
            node = np.unravel_index(np.argmax(fails), fails.shape)
            place = ", ".join(
                f"{n} = {c[node]:.6g}" for n, c in zip(AXES, coordinates, strict=False)
            )
            failure = order, f"{complaint}, but is {values[node]:.6g} at {place}, t = {time:.6g}"
            break
    if grid.largest(float(bool(failure))):
        failures = [found for found in grid.comm.allgather(failure) if found]
        raise IllPosed(min(failures, key=lambda found: found[0])[1])


def finite(value: Value, name: str, face: Face | None = None) -> Requirement:
    is_bounded = math.isfinite(value if isinstance(value, float) else sum(extremes([(value,)])))
    return is_bounded or np.isfinite(value), value, f"{name} must be a finite number", face


def all_finite(values: Values) -> Iterator[Requirement]:
    return (finite(value, c.key, c.face) for c, value in values.items())


def positive(
    coefficient: Coefficient, values: Values, may_vanish: bool = False, suffix: str = ""
) -> Iterator[Requirement]:
    """Nothing is required of a coefficient that is not among `values`."""
    if coefficient in values:
        value, key = values[coefficient], coefficient.key + suffix
        if may_vanish:
            yield value >= 0, value, f"{key} must not be negative", coefficient.face
        else:
            yield value > 0, value, f"{key} must be above 0", coefficient.face


def definite(
    tensor: Mapping[tuple[int, int], Coefficient], values: Values, may_vanish: bool
) -> Iterator[Requirement]:
    """The same for a symmetric matrix."""
    diagonal = [c for (a, b), c in tensor.items() if a == b]
    for coefficient in dict.fromkeys(diagonal):
        yield from positive(coefficient, values, may_vanish)
    if len(tensor) > len(diagonal) and all(c in values for c in tensor.values()):
        least = least_eigenvalue({place: values[c] for place, c in tensor.items()}, len(diagonal))
        rounding = 4 * np.finfo(float).eps * sum(values[c] for c in diagonal)
        demand = "must not be negative" if may_vanish else "must be above 0"
        complaint = f"{diagonal[0].key} must be a positive matrix: its least eigenvalue {demand}"
        yield (least >= -rounding if may_vanish else least > rounding), least, complaint, None
