"""Writes and runs OpenGeoSys projects on rectangles of linear or quadratic cells."""

import os
import subprocess
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

#: By order: VTK's type of a quadrilateral and its nodes in the cell's own grid; then of a line.
QUADS = {
    1: (9, [(0, 0), (1, 0), (1, 1), (0, 1)]),
    2: (28, [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)]),
}
LINES = {1: (3, [0, 1]), 2: (21, [0, 2, 1])}


def tag(name, *content, **attributes):
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{listed}>{''.join(map(str, content))}</{name}>"


def tags(**entries):
    return "".join(tag(name, value) for name, value in entries.items())


def array(name, values, kind="Float64", components=1):
    text = " ".join(map(repr, np.ravel(values).tolist()))
    return tag(
        "DataArray", text, Name=name, type=kind, NumberOfComponents=components, format="ascii"
    )


def write_mesh(path, points, cells, kind, point_data="", cell_data=""):
    topology = (
        array("connectivity", cells, "Int64")
        + array("offsets", cells.shape[1] * np.arange(1, len(cells) + 1), "Int64")
        + array("types", np.full(len(cells), kind), "UInt8")
    )
    parts = tags(
        PointData=point_data,
        CellData=cell_data,
        Points=array("p", points, components=3),
        Cells=topology,
    )
    piece = tag("Piece", parts, NumberOfPoints=len(points), NumberOfCells=len(cells))
    path.write_text(
        tag("VTKFile", tag("UnstructuredGrid", piece), type="UnstructuredGrid", version="0.1")
    )


class Mesh:
    """It writes the box, its four sides, and its first corner."""

    def __init__(self, folder, x, y, order):
        self.folder, self.order = Path(folder), order
        self.x, self.y = (
            np.interp(np.arange(order * (len(a) - 1) + 1) / order, range(len(a)), a) for a in (x, y)
        )
        self.nodes = np.arange(len(self.x) * len(self.y)).reshape(len(self.y), -1)
        self.points = np.stack(np.broadcast_arrays(self.x, self.y[:, None], 0.0), -1).reshape(-1, 3)
        numbers = np.arange((len(x) - 1) * (len(y) - 1)).reshape(len(y) - 1, -1)
        sides = {"xmin": np.s_[:, 0], "xmax": np.s_[:, -1], "ymin": np.s_[0], "ymax": np.s_[-1]}
        kind, offsets = LINES[order]
        for name, side in sides.items():
            lines = np.add.outer(order * np.arange(len(numbers[side])), offsets)
            self._write_part(name, self.nodes[side], lines, kind, numbers[side])
        self._write_part("corner", self.nodes[0, :1], np.zeros((1, 1), int), 1, [0])
        self.write()

    def _write_part(self, name, nodes, cells, kind, elements):
        ids = array("bulk_node_ids", nodes, "UInt64"), array("bulk_element_ids", elements, "UInt64")
        write_mesh(self.folder / f"{name}.vtu", self.points[nodes], cells, kind, *ids)

    def write(self, **fields):
        (kind, offsets), n = QUADS[self.order], self.order
        corners = self.nodes[:-1:n, :-1:n].ravel()
        cells = np.add.outer(corners, [i + j * len(self.x) for i, j in offsets])
        data = "".join(array(name, values) for name, values in fields.items())
        data += array("bulk_node_ids", self.nodes, "UInt64")
        write_mesh(self.folder / "box.vtu", self.points, cells, kind, data)

    def gaussian_mean(self, field, centre, radius):
        """Of the cells' own polynomials."""
        sums = []
        for nodes, middle in zip((self.x, self.y), centre, strict=True):
            sums.append(np.zeros(len(nodes)))
            for first in range(0, len(nodes) - 1, self.order):
                cell = slice(first, first + self.order + 1)
                points, weights = np.polynomial.legendre.leggauss(12)
                shapes = np.polynomial.polynomial.polyvander(points, self.order) @ np.linalg.inv(
                    np.vander(np.linspace(-1, 1, self.order + 1), increasing=True)
                )
                gaussian = np.exp(-(((shapes @ nodes[cell] - middle) / radius) ** 2))
                sums[-1][cell] += np.ptp(nodes[cell]) * (weights * gaussian) @ shapes
        return np.average(field, weights=np.outer(sums[1], sums[0]).ravel())

    def at(self, field, x, y):
        """At a node."""
        return field[self.nodes[np.argmin(abs(self.y - y)), np.argmin(abs(self.x - x))]]


def parameter(name, value):
    """A number, a formula of x and y, or with None the mesh's field of that name."""
    if value is None:
        return tag("parameter", tags(name=name, type="MeshNode", field_name=name))
    kind = (
        tags(type="Function", expression=value)
        if isinstance(value, str)
        else tags(type="Constant", value=value)
    )
    return tag("parameter", tags(name=name), kind)


def properties(**entries):
    """Each is a number, the name of a parameter, or XML."""

    def one(value):
        if not isinstance(value, str):
            return tags(type="Constant", value=value)
        return value if value.startswith("<") else tags(type="Parameter", parameter_name=value)

    return tag("properties", *(tag("property", tags(name=n), one(v)) for n, v in entries.items()))


def variable(name, order, initial, conditions=(), sources=()):
    """A condition or a source is its mesh, its type and its parameter."""

    def listed(kind, entries):
        own = (
            tag(kind, tags(mesh=mesh, type=form, parameter=value)) for mesh, form, value in entries
        )
        return tag(f"{kind}s", *own)

    return tag(
        "process_variable",
        tags(name=name, components=1, order=order, initial_condition=initial),
        listed("boundary_condition", conditions),
        listed("source_term", sources),
    )


def solve(mesh, process, medium, parameters, variables, steps, shown, every, tolerance=1e-4):
    """`steps` are pairs of a count and a length. Returns the field `shown` at every so many
    steps, and the seconds that the whole process took.
    """
    pairs = "".join(tag("pair", tags(repeat=count, delta_t=repr(size))) for count, size in steps)
    end = sum(count * size for count, size in steps)
    stepping = tags(type="FixedTimeStepping", t_initial=0, t_end=repr(end), timesteps=pairs)
    loop = tags(
        nonlinear_solver="picard",
        convergence_criterion=tags(
            type="PerComponentDeltaX",
            norm_type="NORM2",
            reltols=f"{min(tolerance, 1e30)} " * len(variables),
        ),
        time_discretization=tags(type="BackwardEuler"),
        time_stepping=stepping,
    )
    output = tags(
        type="VTK",
        prefix="out",
        data_mode="Ascii",
        compress_output="false",
        timesteps=tag("pair", tags(repeat=1000, each_steps=every)),
        variables=tag("variable", shown),
    )
    meshes = ("box", "xmin", "xmax", "ymin", "ymax", "corner")
    project = tags(
        meshes="".join(tag("mesh", f"{name}.vtu") for name in meshes),
        processes=tag("process", tags(name="flow"), process),
        media=tag("medium", medium, id=0),
        time_loop=tags(processes=tag("process", loop, ref="flow"), output=output),
        parameters="".join(parameter(*item) for item in parameters.items()),
        process_variables="".join(variables),
        nonlinear_solvers=tag(
            "nonlinear_solver", tags(name="picard", type="Picard", max_iter=200, linear_solver="lu")
        ),
        linear_solvers=tag(
            "linear_solver", tags(name="lu", eigen=tags(solver_type="SparseLU", scaling="true"))
        ),
    )
    (mesh.folder / "case.prj").write_text(tag("OpenGeoSysProject", project))
    start = time.perf_counter()
    done = subprocess.run(
        [os.environ["OGS"], "-l", "error", "case.prj"],
        cwd=mesh.folder,
        capture_output=True,
        text=True,
        timeout=900,
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    fields = []
    for entry in list(ElementTree.parse(mesh.folder / "out.pvd").iter("DataSet"))[1:]:
        found = ElementTree.parse(mesh.folder / entry.get("file")).find(f".//*[@Name='{shown}']")
        fields.append(np.array(found.text.split(), float))
    return fields, seconds
