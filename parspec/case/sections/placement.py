"""Where the values of a data file lie in the domain, by the file's own word and the case's keys."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from parspec.arrays import AXES
from parspec.case.domain import Domain
from parspec.case.reader import Table, as_list, sized_list, to_choice, to_switch
from parspec.data.content import Content
from parspec.data.interpolation import Samples, covers
from parspec.data.stored import InFile, Oriented
from parspec.errors import InputError


class Placement:
    def __init__(self, table: Table, domain: Domain) -> None:
        axes = AXES[: domain.dimension]

        def shape(raw: Any) -> tuple[int, ...]:
            counts = sized_list(raw, len(axes), "the counts along the axes")
            return tuple(table.to_count("shape", count, 1, 2**28) for count in counts)

        def order(raw: Any) -> str:
            if sorted(text := str(raw).strip().lower()) != list(axes):
                raise InputError(f'must name each axis once, as in "{axes}", not {raw!r}')
            return text

        def flip(raw: Any) -> list[str] | None:
            names = []
            for entry in as_list(raw):  # axes may be written together, as in order
                word = str(entry).strip().lower()
                names += list(word) if set(word) <= set(axes) else [to_choice(entry, tuple(axes))]
            return names

        self._table, self._bounds, self.axes = (
            table,
            dict(zip(axes, domain.bounds, strict=True)),
            axes,
        )
        self.shape = table.optional("shape", shape, tuple[int, ...]())
        self.order = table.optional("order", order, "")
        self._flip = table.optional("flip", flip, None)
        self.cells = table.optional("cells", to_switch, None)
        self.method = table.choice("interpolation", ("linear", "nearest", "cubic", "step"))
        self.doubts: list[str] = []
        #: It tells one placement by the file from another, and is empty for a bare array's.
        self.digest = ""
        #: The variables whose coordinates give way to the keys, or else to the domain.
        self._movable = set[str]()
        #: The height from which depths are counted.
        self.datum = 0.0

    def place(self, content: Content) -> Content:
        """Sets `values`, `samples` and `falling`. Returns the content as it has been taken."""
        stated, is_by_hand = content.own or content, self._flip is not None or self.order
        if content.own and not is_by_hand:
            content = self._obeyed(content, content.own)
        self.cells = content.cells if self.cells is None else self.cells
        if self.cells and "interpolation" not in self._table:
            self.method = "nearest"
        self._arrange(content)
        if is_by_hand:
            self._compare(stated, content)
        return content

    def _obeyed(self, bare: Content, own: Content) -> Content:
        placed = replace(
            own, kind=bare.kind, notes=bare.notes + own.notes, units=bare.units | own.units
        )
        self._movable = {name for name in self.axes if bare.variables.get(name) is None}
        if not self._table.entries.keys().isdisjoint(self.axes):  # which span points, by default
            placed.cells, placed.extents = None, placed.extents if self.cells else {}
        text = self._positions(placed) + ", cells" * bool(
            placed.cells and placed.faces and self.cells is None
        )
        if text != self._positions(bare):
            self.digest = hashlib.sha256(text.encode()).hexdigest()[:8]
        return placed

    def _positions(self, content: Content) -> str:
        variables = content.variables or dict.fromkeys(self.axes)
        points = {
            name: None if own is None else own[:: -1 if name in content.flipped else 1].tolist()
            for name, own in variables.items()
        }
        return str((points, content.order or "".join(variables)[::-1], content.extents))

    def _arrange(self, content: Content) -> None:
        """The values become indexed by their variables in the order x, y, z, t."""
        values, variables = content.values, "".join(content.variables) or self.axes
        if unknown := [name for name in variables if name not in self.axes + "t"]:
            raise InputError(
                f"it varies along {unknown[0]}, but the domain is 2D: its vertical axis is y"
            )
        self.indexed = order = self.order or content.order or variables[::-1]
        if self.shape and not content.variables:
            counts = [self.shape[AXES.index(name)] for name in order]
            if values.size != math.prod(counts) or (
                values.ndim > 1 and list(values.shape) != counts
            ):
                raise InputError(
                    f"it has {' x '.join(map(str, values.shape))} values, but the key shape asks "
                    f"for {' x '.join(map(str, counts))}, indexed [{', '.join(order)}]"
                )
            values = values if isinstance(values, InFile) else values.reshape(counts)
        if values.ndim != len(variables) or sorted(order) != sorted(variables):
            raise InputError(
                f"its shape is {values.shape}, but the domain needs a {len(self.axes)}D grid "
                f"indexed [{', '.join(order)}]. For a stream of numbers, give the counts in the "
                "key shape"
            )
        self.stored_shape = values.shape
        self.values = Oriented(values, [order.index(name) for name in variables])
        if self.shape and variables == self.axes and self.values.shape != self.shape:
            raise InputError(
                f"it has {list(self.values.shape)} values along the axes, unlike the key shape"
            )
        flipped = content.flipped if self._flip is None else self._flip
        pairs = zip(variables, self.values.shape, strict=True)
        self.samples = [self._samples(content, name, count) for name, count in pairs]
        #: The variables along which the file lists its values backwards.
        self.falling = set[str]()
        for a, own in enumerate(self.samples):
            if own.name in flipped:
                self.values.reverse(a)
            if (own.name in flipped) != bool(own.points[-1] < own.points[0]):
                self.falling.add(own.name)

    def _samples(self, content: Content, name: str, count: int) -> Samples:
        table, given, cells = self._table, content.variables.get(name), bool(self.cells)
        if name not in self._bounds:
            if given is None:
                raise InputError("it varies in time, but does not give the times")
            return Samples(name, given, False)
        bounds = self._bounds[name]
        if given is None:
            low, high = table.interval(name) if name in table else content.extents.get(name, bounds)
            own = Samples(name, np.linspace(low, high, count), False)
            if cells or content.extents:
                faces = np.linspace(low, high, count + 1)
                own = Samples(name, (faces[1:] + faces[:-1]) / 2, cells, faces)
        else:
            own = Samples(
                name,
                given,
                cells,
                content.faces.get(name) if cells else None,
                name == content.depth,
            )
            if name in table:
                if not (name in self._movable or own.is_depth):
                    raise InputError(f"it has its own coordinates, so leave out the key {name}")
                return self._stretched(own, table.interval(name))
            if own.is_depth and not covers(own, self.method, *bounds):
                self.datum = bounds[1]
                own = _mapped(own, self.datum, 1.0)
        if name in self._movable - table.entries.keys() and not covers(own, self.method, *bounds):
            self.doubts.append(
                f"its own {name} runs from {own.ends[0]:.10g} to {own.ends[1]:.10g}, which does "
                f"not cover the domain, so it is stretched over that. If that is right, say so by "
                f"{name} = [{bounds[0]:.10g}, {bounds[1]:.10g}]"
            )
            return self._stretched(own, bounds)
        return own

    def _stretched(self, own: Samples, extent: tuple[float, float]) -> Samples:
        if self.cells and own.faces is None and len(points := np.sort(own.points)) > 1:
            outer = np.concatenate(
                [[2 * points[0] - points[1]], points, [2 * points[-1] - points[-2]]]
            )
            own = own._replace(faces=(outer[1:] + outer[:-1]) / 2)
        factor = (extent[1] - extent[0]) / (own.ends[1] - own.ends[0] or 1)
        self.datum = math.nan if own.is_depth else self.datum
        return _mapped(own, extent[0] - factor * own.ends[0], factor)

    def _compare(self, stated: Content, taken: Content) -> None:
        """The keys take the place of what the file says itself, which may be a mistake."""
        known = [n for n, own in stated.variables.items() if own is not None or n in stated.extents]
        for name in (n for n in self.axes if n in known or n in stated.flipped):
            own = stated.variables.get(name)
            falls = (name in stated.flipped) != bool(own is not None and own[-1] < own[0])
            if falls != (name in self.falling):
                turned = "upside down" if name == self.axes[-1] else "mirrored"
                self.doubts.append(
                    f"flip and order take the place of what the file says itself, and so it is now "
                    f"{turned} along {name}. To obey the file, leave them out"
                )
        if known and stated.order not in ("", self.indexed):
            self.doubts.append(
                f"it says that it is indexed [{', '.join(stated.order)}], but with flip or order "
                f"it is taken as [{', '.join(self.indexed)}]. To obey the file, leave them out"
            )
        if stated is not taken and any(taken.variables.get(name) is None for name in known):
            self.doubts.append(
                "with flip or order, its own coordinates are not used. To obey the file, leave "
                "them out"
            )


def _mapped(own: Samples, offset: float, factor: float) -> Samples:
    faces = None if own.faces is None else offset + factor * own.faces
    return own._replace(points=offset + factor * own.points, faces=faces)
