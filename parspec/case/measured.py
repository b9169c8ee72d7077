"""[fields]: values on a regular grid in a file, which formulas use by name."""

import csv
import hashlib
import io
import re
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.expression import Formula, call
from parspec.case.reader import Table
from parspec.case.schema import Domain
from parspec.case.text import decode
from parspec.datasets import opened, read_verified
from parspec.errors import InputError, suggestion
from parspec.stack import require

MAX_BYTES = 2**31
#: The values indexed [z, y, x], and the coordinates that the file gives, by axis.
Data = tuple[Array, dict[str, Array]]


def read_field(
    table: Table, name: str, domain: Domain, folder: Path
) -> tuple[Formula, Path] | None:
    """The interpolant of one [fields.NAME] and its file, or None after reporting a mistake."""
    axes = AXES[: domain.dimension]
    method = table.choice("interpolation", ("linear", "nearest", "cubic"))
    if "z" in table and "z" not in axes:
        table.report("z", "the domain is 2D")
    extents = [
        table.interval(axis) if axis in table else bounds
        for axis, bounds in zip(axes, domain.bounds, strict=True)
    ]
    if "file" not in table:
        table.report("file", "is missing")
        return None
    path = (folder / table.text("file")).absolute()
    try:
        status = path.stat()
        if status.st_size > MAX_BYTES:
            raise InputError("it is larger than the 2 GiB that a data file may have")
        dataset = table.text("dataset", "")
        (values, given), digest = _load(path, status.st_mtime_ns, dataset, name, axes)
        if both := [axis for axis in given if axis in table]:
            raise InputError(f"it has its own coordinates, so leave out the key {both[0]}")
        points = [
            given.get(axis, np.linspace(*extent, count))
            for axis, extent, count in zip(axes, extents, values.shape[::-1], strict=True)
        ]
        formula = _interpolant(name, points, values.T, method, domain)
    except (OSError, ValueError, EOFError, csv.Error, InputError) as error:
        table.report("file", f"cannot use {path}: {getattr(error, 'strerror', None) or error}")
        return None
    table.scope.values[table.path + "file"] = f"data {digest}"
    return formula, path


@lru_cache(maxsize=8)
def _load(path: Path, modified: int, dataset: str, name: str, axes: str) -> tuple[Data, str]:
    """The data and their digest. `modified` only keeps the cache fresh."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        if dataset:
            raise InputError("a .npy file has one array, so leave out the key dataset")
        data: Data = np.load(path, allow_pickle=False), {}
    elif suffix in (".h5", ".hdf5", ".hdf"):
        data = _read_hdf5(path, dataset, name, axes)
    elif suffix in (".csv", ".tsv", ".txt"):
        data = _read_csv(path, dataset, name, axes)
    else:
        raise InputError("its name must end in .npy, .h5, .hdf5, .csv, .tsv or .txt")
    values, given = data
    if values.dtype.kind not in "fiub":
        raise InputError(f"it holds {values.dtype}, not real numbers")
    if values.ndim != len(axes) or min(values.shape) < 2:
        raise InputError(
            f"its shape is {values.shape}, but the domain needs a {len(axes)}D grid indexed "
            f"[{', '.join(axes[::-1])}] with at least 2 values along each axis"
        )
    values = np.ascontiguousarray(values, dtype=float)
    if not np.isfinite(values).all():
        index = [int(i) for i in np.argwhere(~np.isfinite(values))[0]]
        raise InputError(f"the value at index {index} is not a finite number")
    digest = hashlib.sha256(str(values.shape).encode())
    for array in (values, *given.values()):
        digest.update(array.tobytes())
    return (values, given), digest.hexdigest()[:16]


def _chosen(names: list[str], dataset: str, name: str) -> str:
    wanted = dataset or (names[0] if len(names) == 1 else name)
    if wanted not in names:
        raise InputError(f"it has no '{wanted}'; set the key dataset. {suggestion(wanted, names)}")
    return wanted


def _read_hdf5(path: Path, dataset: str, name: str, axes: str) -> Data:
    h5py = require("h5py")
    with ExitStack() as stack:
        try:  # by its name if the file system allows, so that links to other files work
            file = stack.enter_context(h5py.File(path, "r"))
        except OSError:
            file = stack.enter_context(opened(path))
        found: list[str] = []
        file.visit(found.append)
        arrays = [key for key in found if isinstance(file[key], h5py.Dataset)]
        fields = [key for key in arrays if key not in tuple(axes)]
        values = file[_chosen(fields, dataset.strip("/"), name)]
        if 8 * values.size > MAX_BYTES:
            raise InputError("its values take more than the 2 GiB that a data file may have")
        given = {axis: np.asarray(file[axis], float) for axis in axes if axis in arrays}
        return read_verified(values), given


def _read_csv(path: Path, dataset: str, name: str, axes: str) -> Data:
    """A matrix with a row for each y, or a table whose header names the coordinates."""
    text = decode(path.read_bytes())[0].replace("−", "-")
    # NumPy writes a table's header as a comment.
    naming = "".join(rf"(?=.*(?<![^\s#,;|]){axis}\s*[,;|\t ])" for axis in axes)
    text = re.sub(
        rf"(?im)^#{naming} *(?=(?:\w+[,;|\t ] *){{1,8}}\w+ *\n[-+.\d ])", "", text, count=1
    )
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;") and not line.lstrip().lower().startswith(("#", "sep="))
    ]
    if not lines:
        raise InputError("it is empty")
    delimiter = next((sign for sign in ";\t|," if sign in lines[-1][1].strip()), " ")
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    header = [cell.lower() if cell.lower() in tuple(axes) else cell for cell in rows[0][1]]
    if not set(axes) <= set(header):
        if dataset:
            raise InputError("it has no header with x and y, so leave out the key dataset")
        matrix = _numbers(rows, len(header))
        counts = [len(np.unique(column)) for column in matrix.T[: len(axes)]]
        if len(header) > len(axes) and min(counts) > 1 and np.prod(counts) == len(matrix):
            raise InputError(
                f"it looks like a table of points: add a header such as {','.join(axes)},{name}"
            )
        return matrix, {}
    columns = dict(zip(header, _numbers(rows[1:], len(header)).T, strict=True))
    values = columns[_chosen([key for key in header if key not in tuple(axes)], dataset, name)]
    given = {axis: np.unique(columns[axis]) for axis in axes}
    shape = [len(given[axis]) for axis in axes[::-1]]
    places = [np.searchsorted(given[axis], columns[axis]) for axis in axes[::-1]]
    order = np.ravel_multi_index(places, shape)
    if not len(order) == len(np.unique(order)) == np.prod(shape):
        raise InputError(f"its {len(order)} rows do not give each point of a {shape} grid once")
    return values[np.argsort(order)].reshape(shape), given


def _cells(line: str, delimiter: str) -> list[str]:
    reader = csv.reader(
        io.StringIO(line.rstrip(f" {delimiter}")), delimiter=delimiter, skipinitialspace=True
    )
    return [cell.strip() for cell in next(reader)]


def _numbers(rows: list[tuple[int, list[str]]], width: int) -> Array:
    values = np.empty((len(rows), width))
    for row, (line, cells) in zip(values, rows, strict=True):
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} entries, but the first has {width}")
        for column, cell in enumerate(cells):
            try:
                row[column] = float(cell.lower().replace("d", "e"))
            except ValueError:
                hint = "write a decimal point" if "," in cell else "a header must name x and y"
                raise InputError(f"{cell!r} on line {line} is not a number ({hint})") from None
    return values


def _interpolant(
    name: str, points: list[Array], values: Array, method: str, domain: Domain
) -> Formula:
    """`values` is indexed [x, y, z]. The edge values hold for one more spacing outside."""
    from scipy.interpolate import make_interp_spline  # slow to import

    for axis, (nodes, (low, high)) in enumerate(zip(points, domain.bounds, strict=True)):
        if nodes.shape != (values.shape[axis],) or not (
            np.all(np.diff(nodes) > 0) or np.all(np.diff(nodes) < 0)
        ):
            raise InputError(f"its {AXES[axis]} must be {values.shape[axis]} values in order")
        if nodes[0] > nodes[-1]:
            points[axis], values = (nodes := nodes[::-1]), np.flip(values, axis)
        reach = 1.001 * np.diff(nodes)
        if nodes[0] - reach[0] > low or nodes[-1] + reach[-1] < high:
            raise InputError(
                f"it covers {AXES[axis]} from {nodes[0]:g} to {nodes[-1]:g}, "
                f"but the domain reaches from {low:g} to {high:g}"
            )

    def interpolate(*coordinates: Array) -> Array:
        """On a tensor grid, whose coordinates broadcast against one another as [z, y, x]."""
        result = values
        for axis in reversed(range(len(points))):
            nodes = points[axis]
            wanted = np.clip(np.ravel(coordinates[axis]), nodes[0], nodes[-1])
            if method == "nearest":
                result = result.take(np.searchsorted((nodes[1:] + nodes[:-1]) / 2, wanted), axis)
            else:
                order = min(3 if method == "cubic" else 1, len(nodes) - 1)
                result = make_interp_spline(nodes, result, order, axis=axis)(wanted)
        return np.ascontiguousarray(result.T)

    label = f"the measured field {name}, {' x '.join(map(str, values.shape))} values"
    return call(label, interpolate, *map(Formula, AXES[: len(points)]))
