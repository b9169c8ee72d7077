"""The layer of `plumes.py` in Dedalus, with steps by its own CFL control.

python dedalus_plumes.py '<job as JSON>' prints Nu at the job's times. The formulation is that of
`dedalus_peer.py`.
"""

import json
import logging
import sys

import dedalus.public as d3
import numpy as np

logging.disable(logging.INFO)
job = json.loads(sys.argv[1])
coordinates = d3.CartesianCoordinates("x", "y")
distributor = d3.Distributor(coordinates, dtype=np.float64)
(nx, ny), dealias = job["nodes"], job["dealias"]
across = d3.RealFourier(coordinates["x"], size=nx, bounds=(0, job["width"]), dealias=dealias)
up = d3.ChebyshevT(coordinates["y"], size=ny, bounds=(0, 1), dealias=dealias)
theta, psi = (distributor.Field(bases=(across, up)) for _ in range(2))
taus = [distributor.Field(bases=across) for _ in range(4)]


def dx(field):
    return d3.Differentiate(field, coordinates["x"])


def dy(field):
    return d3.Differentiate(field, coordinates["y"])


def lift(first, second):
    return d3.Lift(first, up.derivative_basis(2), -1) + d3.Lift(second, up.derivative_basis(2), -2)


problem = d3.IVP([theta, psi, *taus])
heat = d3.TimeDerivative(theta) - d3.lap(theta) + dx(psi) + lift(*taus[:2])
problem.add_equation((heat, dx(psi) * dy(theta) - dy(psi) * dx(theta)))
problem.add_equation((d3.lap(psi) + job["Ra"] * dx(theta) + lift(*taus[2:]), 0))
first = d3.LBVP([psi, *taus[2:]])
first.add_equation((d3.lap(psi) + lift(*taus[2:]), -job["Ra"] * dx(theta)))
for wall in (0, 1):
    problem.add_equation((theta(y=wall), 0))
    problem.add_equation((psi(y=wall), 0))
    first.add_equation((psi(y=wall), 0))
solver = problem.build_solver(getattr(d3, job["scheme"]))
x, y = distributor.local_grids(across, up)
phase = 2 * np.pi * x / job["width"]
waves = sum(size * np.cos(k * phase + shift) for k, size, shift in job["waves"])
theta["g"] = waves * np.sin(np.pi * y)
first.build_solver().solve()

# Each new step means new factors, so it changes only by a tenth or more.
control = d3.CFL(
    solver,
    job["longest"] / 4,
    cadence=2,
    safety=job["safety"],
    max_dt=job["longest"],
    max_change=1.5,
    threshold=0.1,
)
control.add_velocity(d3.skew(d3.grad(psi)))
slope, found = d3.Average(dy(theta)(y=0) + dy(theta)(y=1), "x"), []
for time in job["times"]:
    while (left := time - solver.sim_time) > 1e-12:
        if not (step := control.compute_timestep()) > 1e-3 * job["longest"]:
            sys.exit("it is unstable")
        solver.step(left / np.ceil(left / step - 1e-9) if left < 4 * step else step)
    found.append(1 - float(slope.evaluate()["g"].ravel()[0]) / 2)
print(json.dumps(found))
