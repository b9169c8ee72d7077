"""Run by ParaView's own Python: saves what each of its XDMF readers finds in an index."""

import sys

import numpy as np
from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy

index, target = sys.argv[1:]
found = {}
for name, key in (
    ("XDMFReader", "FileNames"),
    ("Xdmf3ReaderS", "FileName"),
    ("Xdmf3ReaderT", "FileName"),
):
    reader = getattr(simple, name)(**{key: [index]})
    reader.UpdatePipelineInformation()
    times = np.atleast_1d(reader.TimestepValues[:] if reader.TimestepValues else 0.0)
    slopes = simple.Gradient(Input=reader, ScalarArray=["POINTS", "T"])
    slopes.UpdatePipeline(times[-1])
    grid = slopes.GetClientSideObject().GetOutputDataObject(0)  # Fetch spoils such a grid
    arrays = grid.GetPointData()
    found[f"{name}/times"], found[f"{name}/bounds"] = times, grid.GetBounds()
    found[f"{name}/points"] = [grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())]
    for i in range(arrays.GetNumberOfArrays()):
        found[f"{name}/{arrays.GetArrayName(i)}"] = vtk_to_numpy(arrays.GetArray(i))
    total = simple.IntegrateVariables(Input=reader)
    total.UpdatePipeline(times[-1])
    sums = total.GetClientSideObject().GetOutputDataObject(0)
    size = sums.GetCellData().GetArray("Volume") or sums.GetCellData().GetArray("Area")
    found[f"{name}/integrals"] = size.GetValue(0), sums.GetPointData().GetArray("T").GetValue(0)
np.savez(target, **found)
