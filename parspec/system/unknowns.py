"""The unknown fields of a system, as one stack, and the nodes at which each is fixed."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role, Unknown, tie_of
from parspec.grid.pointwise import combine, is_zero
from parspec.linear.operator import Fixed
from parspec.physics.physics import Physics
from parspec.physics.state import State
from parspec.system.differential import Fields

#: By row: the rows that it is a sum of, each with a factor at the nodes. Others stay as they are.
Mixing = dict[int, list[tuple[int, Value]]]
PRESSURES = (Role.PRESSURE, Role.POTENTIAL)


def reversed_mixing(mixing: Mixing) -> Mixing:
    found: Mixing = {}
    for target, parts in mixing.items():
        for source, factor in parts:
            found.setdefault(source, []).append((target, factor))
    return found


def mixed(mixing: Mixing, fields: Fields | Mapping[int, Array]) -> dict[int, Array]:
    return {
        target: combine(np.empty(fields[parts[0][0]].shape), [(c, fields[k]) for k, c in parts])
        for target, parts in mixing.items()
    }


class Unknowns:
    """They are in the order of their roles. So the first `count` are continuous, and the components
    of the velocity that is eliminated at each node follow.

    Where walls fix a viscous velocity along turned grid lines, its components are those along the
    lines. Terms are Cartesian, so `to_terms` and `from_terms` pass between the two.
    """

    def __init__(
        self, physics: Physics, each: Sequence[Unknown], equations: Collection[str]
    ) -> None:
        """`equations` are the names of all that have a term."""
        self.physics, self.grid, self.box = physics, physics.grid, physics.grid.box
        self.each = sorted(each, key=lambda own: own.role)
        self.names = [own.name for own in self.each]
        self.count = len(self.each) - len(self.of(Role.VELOCITY))
        self.shape = (len(self.each), *self.grid.shape)
        self.scalars = slice(self.count - len(self.of(Role.SCALAR)), self.count)
        tied = [i for i, name in enumerate(self.names) if tie_of(name) in equations]
        #: The rows of the terms: those of the unknowns, and then the ties.
        self.rows = {
            n: i for i, n in enumerate([*self.names, *(tie_of(self.names[i]) for i in tied)])
        }
        self.to_terms, self.from_terms = self._mixings(tied)
        #: The regions in which one node holds the level of the pressure, since nothing else does.
        self.floating = np.zeros(physics.fluid.regions.count, bool)
        self.anchors = np.zeros(0, int)
        #: As a block's own solver is to see them; and the nodes that are no unknowns.
        self.fixed = [own.fixed for own in self.each[: self.count]]
        self.held = [own.nodes[:0] if i in tied else own.nodes for i, own in enumerate(self.fixed)]
        self._given = self.held
        self._flat_held = self._flattened(self.held)

    def of(self, *roles: Role) -> list[int]:
        return [i for i, own in enumerate(self.each) if own.role in roles]

    def _flattened(self, nodes: list[Array]) -> Array:
        return np.concatenate([own + i * self.grid.size for i, own in enumerate(nodes)])

    def _mixings(self, tied: list[int]) -> tuple[Mixing, Mixing]:
        parts = self.of(Role.VISCOUS_VELOCITY)
        turning: Mixing = {
            b: [pair for pair in zip(parts, line, strict=True) if not is_zero(pair[1])]
            for b in parts
            if (line := self.each[b].direction)
        }
        from_terms = dict(turning)
        for i in tied:
            is_free = np.ones(self.grid.shape)
            self.each[i].fixed.put(is_free, 0.0)
            own = [(k, factor * is_free) for k, factor in turning.get(i, [(i, 1.0)])]
            from_terms[i] = [*own, (self.rows[tie_of(self.names[i])], 1 - is_free)]
        return reversed_mixing(turning), from_terms

    def anchored(self, floating: Array) -> "Unknowns":
        """The same, with no pressure where there is no fluid, and none at an anchor."""
        other, fluid = copy.copy(self), self.physics.fluid
        other.floating, other.fixed, other.held = floating, [*self.fixed], [*self.held]
        if pressures := self.of(*PRESSURES):
            fixed: Fixed = fluid.regions.held(fluid.pressure.fixed, floating)
            if self.each[pressures[0]].fixed is not fluid.pressure.fixed:  # a wave round the axis
                fixed = fixed.with_axis(self.grid)
            if fluid.regions.is_whole and floating.any():
                resistance = self.physics.darcy.rock.first_resistance()
                other.anchors = fluid.regions.anchors(floating, resistance)
            for i in pressures:
                other.fixed[i], other.held[i] = fixed, np.union1d(fixed.nodes, other.anchors)
            other._flat_held = other._flattened(other.held)
        return other

    def impose(self, fields: Array, time: float, rate: float) -> Array:
        for own, field, nodes in zip(self.each, fields, self._given, strict=False):
            values = own.values(time, rate)  # on all ranks
            field.ravel()[nodes] = values if nodes.size else 0.0
        return fields

    def clear(self, fields: Array) -> Array:
        fields.ravel()[self._flat_held] = 0
        return fields

    def cartesian(self, fields: Array) -> Fields:
        if not self.to_terms:
            return fields
        turned = mixed(self.to_terms, fields)
        return [turned.get(j, field) for j, field in enumerate(fields)]

    def weak(self, write: Callable[[dict[int, Array]], None], out: Array, first: int = 0) -> Array:
        """The equations of some unknowns from the `first` on. `write` fills in rows of terms."""
        rows = dict(enumerate(out, first))
        if not (mixing := {i: own for i, own in self.from_terms.items() if i in rows}):
            write(rows)
            return out
        terms = {k: np.empty(self.grid.shape) for own in mixing.values() for k, _ in own}
        write(rows | terms)
        for i, field in mixed(mixing, terms).items():
            rows[i][...] = field
        return out

    def joined(self, equations: Array) -> Array:
        """Each node gets the mean of its copies' equations, and a fixed one none."""
        self.box.gather_scatter.average(equations[: self.count])
        return self.clear(equations)

    def named(self, fields: Array) -> dict[str, Array]:
        return dict(zip(self.names, fields.reshape(self.shape), strict=True))

    def of_named(self, named: Mapping[str, Array]) -> Array:
        """From those of another system, which may have more unknowns or fewer."""
        fields = np.array([named.get(name, np.zeros(self.grid.shape)) for name in self.names])
        self.grid.gather_scatter.scatter(fields[: self.count])
        return fields

    def of_state(self, state: State) -> Array:
        """What a state does not hold starts from 0."""
        fields = np.zeros(self.shape)
        for own, field in zip(self.each, fields, strict=True):
            if own.row is not None:
                is_viscous = own.role is Role.VISCOUS_VELOCITY  # which the state may not be
                field[...] = (
                    state.unprojected[own.row - len(state.names)]
                    if is_viscous
                    else state.fields[own.row]
                )
        self.grid.gather_scatter.scatter(fields[: self.count])
        if self.to_terms and (viscous := self.physics.viscous):
            parts = self.of(Role.VISCOUS_VELOCITY)
            fields[parts] = np.einsum("bc...,c...->b...", viscous.walls.dual, fields[parts])
        return fields

    def to_state(self, fields: Array, state: State) -> State:
        """A pressure whose level is free gets the mean 0. Of two pressures, the last counts."""
        for own, field in zip(self.each, self.cartesian(fields), strict=True):
            if own.row is not None:
                state.fields[own.row] = field
        self.physics.fluid.regions.remove_means(state.pressure, self.floating)
        return state
