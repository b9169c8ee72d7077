"""The index that lets ParaView open the snapshots as a time series, and the modes as another.

ParaView's readers agree only on plain arrays of the mesh's own shape. So each snapshot gets a small
file of HDF5 virtual datasets, which show its fields so without copying them: with three axes, with
the strip that closes a periodic box, with one node on each edge, and with the velocity as a vector.
With holes, both nodes of an edge stay, and the mesh is a list of the cells in the domain.
"""

import io
import itertools
import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.names import velocity_names
from parspec.grid.axes import make_axes
from parspec.output import files
from parspec.output.format import Header, Unreadable, reading
from parspec.stack import require

#: The nodes' places, and the cells round holes. No scalar can have these names.
_POINTS, _CELLS = "x-y-z", "kept-cells"
#: The corners of a quadrilateral, and then the others of a hexahedron, along x, y and z.
_CORNERS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


class _Run(NamedTuple):
    """Along one axis: some blocks of nodes, which go to the view one after another."""

    start: int
    stride: int
    blocks: int
    block: int
    place: int


def _runs(domain: Domain, a: int) -> list[_Run]:
    size, degree = domain.nodes[a], domain.degrees[a]
    if domain.periodic[a]:
        return [_Run(0, size, 1, size, 0), _Run(0, 1, 1, 1, size)]
    if domain.elements[a] == 1 or domain.holes:
        return [_Run(0, size, 1, size, 0)]
    return [_Run(0, 1, 1, 1, 0), _Run(1, degree + 1, domain.elements[a], degree, 1)]


def _points(domain: Domain) -> list[Array]:
    """Along x, y and z. A 2D grid is one plane of a 3D one, since readers disagree on which plane
    a 2D mesh lies in.
    """
    points = [
        np.append(axis.nodes, axis.bounds[1])
        if axis.periodic
        else np.delete(axis.nodes, [] if domain.holes else axis.interfaces + 1)
        for axis in make_axes(domain)
    ]
    return [*points, np.zeros(1)][:3]


def _cells(domain: Domain) -> Array:
    """For each cell between neighbouring nodes of an element in the domain, its points."""
    counts = [len(own) for own in _points(domain)][: domain.dimension]
    starts = [
        np.arange(count).reshape(elements, -1)[:, :-1].ravel()
        for count, elements in zip(counts, domain.elements, strict=True)
    ]
    owners = [
        np.arange(len(own)) // degree for own, degree in zip(starts, domain.degrees, strict=True)
    ]
    is_kept = domain.hole_numbers[np.ix_(*owners[::-1])] == 0
    firsts = np.ravel_multi_index(np.ix_(*starts[::-1]), counts[::-1])[is_kept]
    offsets = np.dot(_CORNERS[: 2**domain.dimension], np.cumprod([1, *counts])[:3])
    return firsts[:, None] + offsets


def _arrays(header: Header, suffixes: tuple[str, ...]) -> dict[str, list[str]]:
    """The datasets of each array's components, by a name in ASCII. Others crash ParaView."""
    arrays: dict[str, list[str]] = {}
    vector = velocity_names(header.domain.dimension)
    for suffix in suffixes:
        for name, parts in [
            *((name, [name]) for name in (*header.names, *header.extras)),
            ("u", vector),
        ]:
            plain = "".join(map(_in_ascii, name)) + suffix
            while plain in arrays or (not name.isascii() and plain in header.names):
                plain += "_"
            arrays[plain] = [part + suffix for part in parts]
    return arrays


def _in_ascii(letter: str) -> str:
    """é becomes e, and θ becomes theta."""
    base = unicodedata.normalize("NFKD", letter)[0]
    word = unicodedata.name(base, f"U{ord(base):X}").split()[-1].replace("-", "_")
    return base if base.isascii() else word.capitalize() if base.isupper() else word.lower()


def _shifted(path: Path, domain: Domain, c: int, runs: Sequence[_Run]) -> Array | None:
    """A real coordinate on a strip that closes periodic axes, unless it is the first strip's."""
    closed = [a for a, run in enumerate(runs[::-1]) if domain.periodic[a] and run.place]
    if not (shift := sum(domain.shifts[a][c] for a in closed)):
        return None
    with reading(path) as (file, _):
        spans = (slice(run.start, run.start + run.blocks * run.stride) for run in runs)
        values = file[AXES[c]][tuple(spans)]
    for k, run in enumerate(runs):
        chosen = np.add.outer(run.stride * np.arange(run.blocks), np.arange(run.block))
        values = values.take(chosen.ravel(), k)
    return values + shift


def _view(path: Path, source: str, domain: Domain, arrays: dict[str, list[str]]) -> bytes:
    h5py, points, buffer = require("h5py"), _points(domain), io.BytesIO()
    shape, plane = tuple(map(len, points))[::-1], (0,) * (3 - domain.dimension)
    pieces = list(itertools.product(*(_runs(domain, a) for a in reversed(range(domain.dimension)))))
    with h5py.File(buffer, "w") as file:
        if domain.is_mapped:
            arrays = arrays | {_POINTS: list(AXES[: domain.dimension])}
        elif domain.holes:
            places = np.stack(np.meshgrid(*points[::-1], indexing="ij")[::-1], axis=-1)
            file.create_dataset(_POINTS, data=places, compression="gzip")
        else:
            file.update(zip(AXES, points, strict=True))
        if domain.holes:
            file.create_dataset(_CELLS, data=_cells(domain), compression="gzip", shuffle=True)
        for name, parts in arrays.items():
            is_vector, properties = len(parts) > 1, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_fill_value(np.array(0.0 if is_vector else np.nan))
            shown = h5py.h5s.create_simple((*shape, *[3] * is_vector))
            stored = h5py.h5s.create_simple(domain.nodes[::-1])
            for (k, part), runs in itertools.product(enumerate(parts), pieces):
                starts, strides, counts, blocks, places = zip(*runs, strict=True)
                stored.select_hyperslab(starts, counts, strides, blocks)
                sizes = (
                    *[1] * len(plane),
                    *(run.blocks * run.block for run in runs),
                    *[1] * is_vector,
                )
                shown.select_hyperslab(
                    (*plane, *places, *[k] * is_vector), (1,) * len(sizes), block=sizes
                )
                if name == _POINTS and (own := _shifted(path, domain, k, runs)) is not None:
                    strip = file.create_dataset(f"strip {len(file)}", data=own)
                    properties.set_virtual(shown, b".", strip.name.encode(), strip.id.get_space())
                else:
                    properties.set_virtual(shown, source.encode(), part.encode(), stored)
            shown.select_all()
            h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, shown, properties).close()
    return buffer.getvalue()


class Index:
    """Of the folder `fields` or `modes`. It starts from the files that are there, so that a resumed
    run keeps its earlier times.
    """

    def __init__(self, folder: Path, kind: str, title: str) -> None:
        self._folder, self._kind, self._grids = folder, kind, list[str]()
        self._title = "".join(c if c.isprintable() else " " for c in title) or kind
        for path in files.numbered(folder / kind):
            try:
                with reading(path) as (_, header):
                    self.add(path, header, is_new=False)
            except Unreadable:
                continue  # a snapshot that the user has damaged must not stop the run

    def add(self, path: Path, header: Header, is_new: bool = True) -> None:
        is_mode, view = self._kind == files.MODES, f"{files.VIEWS}/{self._kind}/{path.name}"
        arrays = _arrays(header, ("", "_imag") if is_mode else ("",))
        if is_new or not (self._folder / view).exists():
            with files.writing(self._folder / view):
                (self._folder / view).parent.mkdir(parents=True, exist_ok=True)
            content = _view(path, f"../../{self._kind}/{path.name}", header.domain, arrays)
            files.write_whole(self._folder / view, content)
        grid = _grid(view, header, arrays)
        if is_mode:
            grid.set("Name", f"mode {int(path.stem)}")
        grid.insert(0, Element("Time", Value=repr(float(path.stem) if is_mode else header.time)))
        indent(grid, level=3)
        self._grids.append(f"      {tostring(grid, 'unicode')}\n")

    def write(self) -> None:
        series = Element("Grid", Name=self._title, GridType="Collection", CollectionType="Temporal")
        opening = tostring(series, short_empty_elements=False).decode().removesuffix("</Grid>")
        files.write_whole(
            self._folder / files.INDICES[self._kind],
            f'<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0">\n'
            f"  <Domain>\n    {opening}\n"
            f"{''.join(self._grids)}    </Grid>\n  </Domain>\n</Xdmf>\n",
        )


def _grid(view: str, header: Header, arrays: dict[str, list[str]]) -> Element:
    counts = list(map(len, _points(header.domain)))
    shape = " ".join(map(str, counts[::-1]))

    def data(parent: Element, dimensions: Any, name: str, kind: str = "Float") -> None:
        form = {"NumberType": kind, "Precision": "8", "Format": "HDF"}
        SubElement(parent, "DataItem", form, Dimensions=str(dimensions)).text = f"{view}:/{name}"

    grid = Element("Grid", Name=f"step {header.step}", GridType="Uniform")
    if (domain := header.domain).holes:
        count = np.count_nonzero(domain.hole_numbers == 0) * math.prod(domain.degrees)
        kind = "Quadrilateral" if domain.dimension == 2 else "Hexahedron"
        cells = SubElement(grid, "Topology", TopologyType=kind, NumberOfElements=str(count))
        data(cells, f"{count} {2**domain.dimension}", _CELLS, "Int")
        data(SubElement(grid, "Geometry", GeometryType="XYZ"), f"{shape} 3", _POINTS)
    elif domain.is_mapped:
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=shape)
        data(SubElement(grid, "Geometry", GeometryType="XYZ"), f"{shape} 3", _POINTS)
    else:
        SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=shape)
        geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
        for axis, count in zip(AXES, counts, strict=True):
            data(geometry, count, axis)
    for name, parts in arrays.items():
        kind, dimensions = ("Vector", f"{shape} 3") if len(parts) > 1 else ("Scalar", shape)
        data(
            SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node"),
            dimensions,
            name,
        )
    return grid
