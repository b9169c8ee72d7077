"""Linear differential operators on a stack of fields, with coefficients at the nodes.

Row i of the image is  Σ test(c · trial(f_j)),  in weak form and divided by the quadrature weights.
Both `test` and `trial` are one of these, and are known by a number:

| Number    | As a trial                          | As a test                            |
| 0         | the field itself                    | the same                             |
| 1 + a     | its derivative along axis a         | the adjoint of that, or −∂/∂x_a      |
| 1 + d + a | its highest Fourier mode along a    | the same                             |

So the transpose only exchanges rows with columns.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero

#: A field and a trial, or a row and a test.
Slot = tuple[int, int]
Coefficients = dict[Slot, dict[Slot, Value]]
Fields = Array | Sequence[Array]


def accumulate(target: Coefficients, row: Slot, column: Slot, value: Value) -> None:
    if not is_zero(value):
        entries = target.setdefault(row, {})
        entries[column] = entries[column] + value if column in entries else value


def added(*parts: Coefficients) -> Coefficients:
    found: Coefficients = {}
    for part in parts:
        for row, entries in part.items():
            for column, value in entries.items():
                accumulate(found, row, column, value)
    return found


def transposed(coefficients: Coefficients) -> Coefficients:
    found: Coefficients = {}
    for row, entries in coefficients.items():
        for column, value in entries.items():
            accumulate(found, column, row, value)
    return found


def block(
    coefficients: Coefficients, rows: Collection[int], columns: Collection[int]
) -> Coefficients:
    found = {
        row: {column: value for column, value in entries.items() if column[0] in columns}
        for row, entries in coefficients.items()
        if row[0] in rows
    }
    return {row: entries for row, entries in found.items() if entries}


def boxed(grid: Grid, coefficients: Coefficients, unscaled: Collection[int] = ()) -> Coefficients:
    """From real coordinates to the box's, where all rows but the `unscaled` have the factor J."""
    if grid.box is grid:
        return coefficients
    axes = range(grid.dimension)

    def along_lines(real: Coefficients) -> Coefficients:
        found: Coefficients = {}
        for row, entries in real.items():
            for (j, trial), value in entries.items():
                if trial - 1 not in axes:
                    accumulate(found, row, (j, trial), value)
                    continue
                for a in (a for a in axes if not is_zero(grid.box_slope(a, trial - 1))):
                    accumulate(found, row, (j, 1 + a), value * grid.box_slope(a, trial - 1))
        return found

    rows = transposed(along_lines(transposed(along_lines(coefficients))))
    return {
        row: own if row[0] in unscaled else {k: c * grid.jacobian for k, c in own.items()}
        for row, own in rows.items()
    }


def tried(box: Grid, trial: int, field: Array, out: Array) -> Array:
    if not trial:
        return field
    if trial <= box.dimension:
        return box.derivative(trial - 1, field, out)
    return combine(out, [_highest_mode(box, trial - 1 - box.dimension, field)])


def _highest_mode(box: Grid, a: int, field: Array) -> Term:
    wave = box.axes[a].nyquist
    assert wave is not None
    return box.contract(a, wave / len(wave), field), box.spread(a, wave)


def tested(box: Grid, parts: Mapping[int, list[Term]], work: list[Array], out: Array) -> None:
    """The sum of each test of a sum of products. `work` has a field more than there are axes."""
    terms = [*parts.get(0, ())]
    for test, own in parts.items():
        if test and own:
            (factor, *field), *others = own
            is_plain = isinstance(factor, float) and len(field) == 1 and not others
            if not (is_plain and np.shape(field[0]) == box.shape):
                factor, field = 1.0, [combine(work[0], own)]
            if test <= box.dimension:
                terms.append((factor, box.adjoint(test - 1, np.asarray(field[0]), work[test])))
            else:
                mode = _highest_mode(box, test - 1 - box.dimension, np.asarray(field[0]))
                terms.append((factor, *mode))
    combine(out, terms or [(0.0,)])


class Differential:
    """In the box. The copies of a node on an edge each have their own part of a row."""

    def __init__(self, box: Grid, coefficients: Coefficients) -> None:
        self._box, self.coefficients = box, coefficients
        self._columns = sorted({column for own in coefficients.values() for column in own})
        places = {column: k for k, column in enumerate(self._columns)}
        #: By row and test, each coefficient with the place of its column.
        self._rows: dict[int, dict[int, list[tuple[Value, int]]]] = {}
        for (i, test), own in sorted(coefficients.items(), key=lambda entry: entry[0]):
            self._rows.setdefault(i, {})[test] = [(c, places[k]) for k, c in own.items()]
        self._spare = sum(bool(trial) for _, trial in self._columns) + 1 + box.dimension

    def apply(self, fields: Fields, out: Mapping[int, Array]) -> None:
        """Write the rows that `out` has. Those without a coefficient are 0."""
        box = self._box
        with box.scratch(self._spare) as work:
            spare = iter(work[1 + box.dimension :])
            known = [
                tried(box, trial, fields[j], next(spare)) if trial else fields[j]
                for j, trial in self._columns
            ]
            for i, row in out.items():
                parts: dict[int, list[Term]] = {
                    test: [(c, known[k]) for c, k in own]
                    for test, own in self._rows.get(i, {}).items()
                }
                tested(box, parts, work, row)
