"""[fields]: measured or random values, which formulas use by name."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.reader import REQUIRED, Table, sized_list, to_choice, to_switch
from parspec.case.schema import Domain
from parspec.data.content import Content, Hints
from parspec.data.files import load
from parspec.data.interpolation import Samples, interpolant
from parspec.data.random_fields import MODELS, random_field
from parspec.data.stored import InFile, Oriented
from parspec.errors import InputError
from parspec.formulas.expression import Formula

#: Cells whose sides differ by more than this may come from a matrix that is laid out otherwise.
_STRETCHED = 1.5


def read_field(
    table: Table, name: str, domain: Domain, folder: Path, notes: list[str], remarks: list[str]
) -> tuple[Formula, Path | None] | None:
    """The formula of one [fields.NAME] and its file, or None after reporting a mistake."""
    if "random" in table:
        for key in table.entries.keys() - {"random"}:
            table.report(key, "belongs to a field from a file, not to a random one")
        formula = read_random(table.table("random"), name, domain)
        return (formula, None) if formula else None
    axes = AXES[: domain.dimension]
    method = table.choice("interpolation", ("linear", "nearest", "cubic"))
    if "z" in table and "z" not in axes:
        table.report("z", "the domain is 2D")
    if "file" not in table:
        table.report("file", "is missing")
        return None
    layout = _Layout(table, axes)
    path = (folder / table.text("file")).absolute()
    hints = Hints(
        name, axes, table.text("dataset", ""), layout.shape, bool(layout.shape or layout.order)
    )
    try:
        content, digest = load(path, hints)
        values, variables = layout.arranged(content)
        cells = table.optional("cells", to_switch, None)
        cells = content.cells if cells is None else cells
        samples = [
            _samples(table, content, domain, v, n, bool(cells))
            for v, n in zip(variables, values.shape, strict=True)
        ]
        if cells and "interpolation" not in table:
            method = "nearest"
        formula = interpolant(name, samples, values, method, domain.bounds)
    except (OSError, InputError) as error:
        table.report("file", f"cannot use {path}: {getattr(error, 'strerror', None) or error}")
        return None
    table.scope.values[table.path + "file"] = f"data {digest}"
    doubts = list(content.notes)
    for own in samples:
        if own.name == "t" and own.points[0] > own.points[1] - own.points[0]:
            doubts.append(
                f"its history starts at t = {own.points[0]:g}, but runs start at t = 0. Its first "
                "value holds until then"
            )
    if not content.variables and not hints.is_described and content.cells is None:
        doubts += _doubt_of_shape(samples)
    if cells is None and not content.variables and table.entries.keys().isdisjoint(axes):
        (doubts if method == "nearest" else remarks).append(
            f"{table.path[:-1] + ': ' if method != 'nearest' else ''}its first and last values are "
            "taken to lie on the walls. If they belong to cells, set cells = true; if not, cells "
            "= false"
        )
    notes += [f"{table.path[:-1]}: {doubt}" for doubt in doubts]
    return formula, path


class _Layout:
    """How the case says that an array is laid out."""

    def __init__(self, table: Table, axes: str) -> None:
        def shape(raw: Any) -> tuple[int, ...]:
            counts = sized_list(raw, len(axes), "the counts along the axes")
            return tuple(table.to_count("shape", count, 1, 2**28) for count in counts)

        def order(raw: Any) -> str:
            if sorted(text := str(raw).strip().lower()) != list(axes):
                raise InputError(f'must name each axis once, as in "{axes}", not {raw!r}')
            return text

        def flip(raw: Any) -> list[str] | None:
            return [to_choice(name, axes) for name in (raw if isinstance(raw, list) else [raw])]

        self._axes = axes
        self.shape = table.optional("shape", shape, tuple[int, ...]())
        self.order = table.optional("order", order, "")
        self._flip = table.optional("flip", flip, None)

    def arranged(self, content: Content) -> tuple[Oriented, str]:
        """The values, indexed by their variables in the order x, y, z, t; and those variables."""
        values, variables = content.values, "".join(content.variables) or self._axes
        if unknown := [name for name in variables if name not in self._axes + "t"]:
            raise InputError(
                f"it varies along {unknown[0]}, but the domain is 2D: its vertical axis is y"
            )
        order = self.order or variables[::-1]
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
                f"its shape is {values.shape}, but the domain needs a {len(self._axes)}D grid "
                f"indexed [{', '.join(order)}]. For a stream of numbers, give the counts in the "
                "key shape"
            )
        if content.missing is not None:
            index = [int(i) for i in np.unravel_index(content.missing, values.shape)]
            raise InputError(f"the value at index {index} is missing, or not a finite number")
        oriented = Oriented(values, [order.index(name) for name in variables])
        if self.shape and variables == self._axes and oriented.shape != self.shape:
            raise InputError(
                f"it has {list(oriented.shape)} values along the axes, unlike the key shape"
            )
        flipped = content.flipped if self._flip is None else self._flip
        for a, name in enumerate(variables):
            if name in flipped:
                oriented.reverse(a)
        return oriented, variables


def _samples(
    table: Table, content: Content, domain: Domain, name: str, count: int, cells: bool
) -> Samples:
    given = content.variables.get(name)
    if given is not None:
        if name in table:
            raise InputError(f"it has its own coordinates, so leave out the key {name}")
        return Samples(name, given, cells)
    extent = content.extents.get(name, domain.bounds[AXES.index(name)])
    low, high = table.interval(name) if name in table else extent
    if not (cells or content.extents):
        return Samples(name, np.linspace(low, high, count), False)
    faces = np.linspace(low, high, count + 1)
    return Samples(name, (faces[1:] + faces[:-1]) / 2, cells, faces)


def _doubt_of_shape(samples: list[Samples]) -> list[str]:
    """Counts in another order, or with the same product, may fit the box far better."""
    counts = np.array([len(own.points) for own in samples])
    lengths = np.array([np.ptp(own.points if own.faces is None else own.faces) for own in samples])

    def stretch(counts: Array) -> float:
        ratios = (np.ptp(np.log(lengths / np.maximum(counts - less, 1e-9))) for less in (0, 1))
        return float(np.exp(min(ratios)))

    if not lengths.all() or stretch(counts) < _STRETCHED:
        return []
    other = f'order = "{AXES[: len(counts)]}" if it is indexed the other way round'
    return [
        f"its {' x '.join(map(str, counts))} values along the axes make cells "
        f"{stretch(counts):.3g} times as long one way as another. If that is right, say so by "
        f"shape = {counts.tolist()}. If not, set {other}, or the true shape if its lines are "
        "wrapped"
    ]


def read_random(table: Table, name: str, domain: Domain) -> Formula | None:
    def length(raw: Any) -> float:
        if not (value := table.to_number("length", raw)) > 0:
            raise InputError(f"must be above 0, not {value:g}")
        return value

    model = table.choice("model", tuple(MODELS))
    lengths = table.per_axis("length", length, REQUIRED, 1.0, shared=True)
    variance = table.positive("variance", 1.0)
    seed = table.read("seed", lambda raw: table.to_count("seed", raw, 0, 2**32), 0, 0)
    if table.scope.problems:
        return None
    try:
        return random_field(name, model, lengths, variance, seed, domain.bounds, domain.periodic)
    except InputError as error:
        table.report("", str(error))
        return None
