"""The sizes against which changes of the unknowns, and errors of their equations, are measured."""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.equations.term import Role
from parspec.linear.scaling import MOST_GAIN, balanced
from parspec.parallel.collective import total
from parspec.physics.drag import FlowTerms
from parspec.physics.scales import ROUNDING, relative
from parspec.physics.state import State
from parspec.system.jacobian import Jacobian
from parspec.system.problem import Point
from parspec.system.unknowns import PRESSURES, Unknowns


def scales_of(point: Point, change: Array | None = None, tolerance: float = 0.0) -> Array:
    """For each unknown, with a `change` of them counted in. A derived field has none, or inf."""
    model, grid, unknowns, problem = point.model, point.grid, point.unknowns, point.problem
    tolerance, scales = (
        tolerance or model.case.solver.tolerance,
        np.full(len(unknowns.names), np.inf),
    )
    fields = point.fields if change is None else point.fields + change
    if unknowns.of(Role.SCALAR):
        ends = (grid.extremes(own[unknowns.scalars]) for own in (point.fields, fields))
        scales[unknowns.scalars] = np.max(
            [model.scales.covering(tolerance, *own) for own in ends], 0
        )
    if pressures := unknowns.of(*PRESSURES):
        terms, pressure = _flow_terms(point, point.scalars), fields[pressures[0]]
        driven = model.darcy.driven_speed(terms, problem.rate, pressure, tolerance)
        hidden = _cancelled_force(point, terms, tolerance)
        driven += hidden and hidden / (model.darcy.least_drag(terms, problem.rate) or math.inf)
        speed = math.hypot(*grid.norms(fields[unknowns.count :]))
        scales[unknowns.of(Role.VELOCITY, Role.VISCOUS_VELOCITY)] = speed + driven
        (low,), (high,) = grid.extremes([pressure])
        force = hidden + model.darcy.force_scale(terms, pressure, tolerance, grid.shortest_side)
        scales[pressures] = (
            high - low + grid.shortest_side * (force + speed * model.darcy.least_drag(terms, 0.0))
        )
    return scales


def _flow_terms(point: Point, scalars: Array) -> FlowTerms:
    darcy, names = point.model.darcy, point.model.transport.names
    state = (
        point.to_state() if darcy.follows else State.unknown(point.grid, names, point.problem.time)
    )
    state.scalars = scalars
    return darcy.terms(state, checked=False)


def _cancelled_force(point: Point, terms: FlowTerms, tolerance: float) -> float:
    """Where heat and solute cancel, the force is their rounding errors. This is above those."""
    if len(scalars := point.scalars) < 2:
        return 0.0
    shaken = scalars.copy()
    shaken[0] *= 1 + ROUNDING
    force = _flow_terms(point, shaken).force
    changes = (np.max(abs(a - b), initial=0) for a, b in zip(force, terms.force, strict=True))
    return point.grid.largest(float(max(changes))) / tolerance


def size_of(unknowns: Unknowns, change: Array, scales: Array) -> float:
    """The root mean square of a change, as a part of the scales, over the fields of a state."""
    own = [i for i, unknown in enumerate(unknowns.each) if unknown.row is not None and scales[i]]
    return math.hypot(*relative(unknowns.grid.norms_of([[(change[i],)] for i in own]), scales[own]))


class Units(NamedTuple):
    """For each continuous unknown, as powers of 2: PETSc's unknowns are change / columns, and its
    equations rows × the weak form.
    """

    columns: Array
    rows: Array


def _sizes_of_blocks(jacobian: Jacobian) -> Array:
    """How strongly each field acts on each row: its terms' size for a smooth field of size 1."""
    unknowns, grid = jacobian.unknowns, jacobian.unknowns.grid
    waves = [1.0, *[math.pi / grid.shortest_side] * grid.dimension, *[0.0] * grid.dimension]
    sizes = np.zeros((len(unknowns.rows), unknowns.count))
    for (i, test), entries in jacobian.condensed.coefficients.items():
        for (j, trial), value in entries.items():
            sizes[i, j] += waves[test] * waves[trial] * grid.size * np.abs(value).mean()
    return total(grid.comm, sizes[: unknowns.count]) / math.prod(grid.global_shape)


def units_of(jacobian: Jacobian, scales: Array) -> Units:
    """A field that has no scale takes its unit from those that it is coupled with."""
    unknowns, sizes = jacobian.unknowns, np.nan_to_num(_sizes_of_blocks(jacobian))
    diagonal = np.where(sizes.diagonal() > 0, sizes.diagonal(), 1)
    gains, own = sizes / diagonal[:, None], unknowns.scalars
    columns = np.nan_to_num(scales[: unknowns.count], posinf=0.0)
    if columns[own].any():
        columns[own] = np.maximum(
            columns[own], (gains[own, own] * columns[own]).max(axis=1) / MOST_GAIN
        )
    for i in unknowns.of(Role.DERIVED, Role.OUTFLOW):
        columns[i] = (gains[i] * columns).max()
    columns = np.where(columns > 0, columns, balanced(columns, gains))
    box = unknowns.box
    rows = math.prod(box.global_shape) / unknowns.grid.volume / (columns * diagonal)
    return Units(*(np.ldexp(1.0, np.frexp(own)[1]) for own in (columns, rows)))
