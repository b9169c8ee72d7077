"""The index that lets ParaView open the snapshots as a time series."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from parspec.arrays import AXES
from parspec.case.schema import velocity_names
from parspec.output import files
from parspec.output.format import Header, Unreadable, reading


class Index:
    """Starts from the snapshots on the disk, so that a resumed run keeps its earlier times."""

    def __init__(self, folder: Path, title: str) -> None:
        self._folder = folder
        self._title = "".join(c if c.isprintable() else " " for c in title) or "fields"
        self._grids: list[str] = []
        for path in files.numbered(folder / files.FIELDS):
            try:
                with reading(path) as (_, header):
                    self.add(path, header)
            except Unreadable:
                continue  # a snapshot that the user has damaged must not stop the run

    def add(self, path: Path, header: Header) -> None:
        grid = _grid(path.relative_to(self._folder).as_posix(), header)
        indent(grid, level=3)
        self._grids.append(f"      {tostring(grid, 'unicode')}\n")

    def write(self) -> None:
        series = Element("Grid", Name=self._title, GridType="Collection", CollectionType="Temporal")
        opening = tostring(series, "unicode", short_empty_elements=False).removesuffix("</Grid>")
        files.write_whole(
            self._folder / files.INDEX,
            f'<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0">\n'
            f"  <Domain>\n    {opening}\n"
            f"{''.join(self._grids)}    </Grid>\n  </Domain>\n</Xdmf>\n",
        )


def _grid(file: str, header: Header) -> Element:
    """A 2D grid is one plane of a 3D one: readers disagree on which plane a 2D mesh lies in."""
    nodes = header.domain.nodes
    shape, stored = (" ".join(map(str, counts)) for counts in ((*nodes, 1)[2::-1], nodes[::-1]))

    def data(parent: Element, dimensions: str, text: str, form: str = "HDF") -> None:
        SubElement(
            parent,
            "DataItem",
            Dimensions=dimensions,
            NumberType="Float",
            Precision="8",
            Format=form,
        ).text = text

    grid = Element("Grid", Name=f"step {header.step}", GridType="Uniform")
    SubElement(grid, "Time", Value=repr(header.time))
    SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=shape)
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for axis, count in zip(AXES, nodes, strict=False):
        data(geometry, str(count), f"{file}:/{axis}")
    if len(nodes) == 2:
        data(geometry, "1", "0", "XML")
    for name in header.names:
        attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        if stored != shape:  # a reader can take a piece or a stride only of what has all axes
            attribute = SubElement(
                attribute, "DataItem", ItemType="Function", Function="$0", Dimensions=shape
            )
        data(attribute, stored, f"{file}:/{name}")
    vector = SubElement(grid, "Attribute", Name="u", AttributeType="Vector", Center="Node")
    parts = "$0, $1, $2" if len(nodes) == 3 else "$0, $1, 0 * $0"
    joined = SubElement(
        vector, "DataItem", ItemType="Function", Function=f"JOIN({parts})", Dimensions=f"{shape} 3"
    )
    for name in velocity_names(len(nodes)):
        data(joined, shape, f"{file}:/{name}")
    return grid
