"""The forms of the advection term on grids that are too coarse: the layer at Ra = 2000."""

import tempfile

import parspec
from parspec import examples

print(f"{'nodes':>10}{'form':>12}{'steps':>8}{'mean Nu':>9}{'tail':>9}")
for degrees in ([32, 23], [64, 31], [96, 47], [192, 63]):
    for form in ("convective", "skew", "auto"):
        label = f"{f'{degrees[0]} x {degrees[1] + 1}':>10}{form:>12}"
        changes = {"domain.degree": degrees, "solver.advection": form, "time.end": 0.06}
        with tempfile.TemporaryDirectory() as folder:
            try:
                result = parspec.run(
                    examples.paths()["layer"], folder, set=changes, steps=40_000, quiet=True
                )
            except parspec.SolverError:
                result = parspec.Result(folder)
            summary = result.summary
            if summary["status"] == "finished":
                means = (result.average(name, 0.03) for name in ("Nu", "spectral_tail"))
                print("{}{:8}{:9.2f}{:9.0e}".format(label, summary["steps"], *means), flush=True)
            else:
                print(f"{label}  {summary['status']} at t = {summary['time']:.4f}", flush=True)
