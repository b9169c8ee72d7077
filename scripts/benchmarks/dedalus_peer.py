"""Convection heated from below in Dedalus, timed for the comparison in `versus_dedalus.py`.

Runs in Dedalus's own environment: python dedalus_peer.py '<job as JSON>'. For each line on its
input it takes a batch of steps, and prints a line of JSON.

The formulation is the one with the fewest unknowns. With theta = T - (1 - z), the Darcy velocity
comes from one potential, so there is no pressure:

    2D   lap(psi) = -Ra dx(theta),   u = (dz psi, -dx psi)
    3D   lap(psi) = -Ra theta,       u = (dx dz psi, dy dz psi, -(dx dx + dy dy) psi)

With viscosity, in 2D, lap(psi) gains -viscosity lap(lap(psi)), and dz(psi) = 0 on the walls.
Sides are Fourier. Data that are even about the side walls stay so, which makes the periodic
solution that of the closed box. There is no dealiasing, and the scheme is SBDF2, as `imex2` is.
Dedalus's default matrix solver was the fastest of those that we tried.
"""

import json
import logging
import sys
import time

import dedalus.public as d3
import numpy as np


def build(job):
    """Return the solver, and a function that gives the Nusselt number at the bottom."""
    *sides, height = job["nodes"]
    names = ["x", "y"][: len(sides)]
    coordinates = d3.CartesianCoordinates(*names, "z")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    horizontal = [
        d3.RealFourier(coordinates[name], size=size, bounds=(0, job["width"]), dealias=1)
        for name, size in zip(names, sides, strict=True)
    ]
    vertical = d3.ChebyshevT(coordinates["z"], size=height, bounds=(0, 1), dealias=1)
    theta, psi = (distributor.Field(bases=(*horizontal, vertical)) for _ in range(2))
    viscosity = job["viscosity"]
    taus = [distributor.Field(bases=horizontal) for _ in range(6 if viscosity else 4)]

    def along(name):
        return lambda field: d3.Differentiate(field, coordinates[name])

    def lift(*terms):
        basis = vertical.derivative_basis(len(terms))
        return sum(d3.Lift(term, basis, -1 - n) for n, term in enumerate(terms))

    def add_flow(problem, left, right):
        drag = d3.lap(psi) - viscosity * d3.lap(d3.lap(psi)) if viscosity else d3.lap(psi)
        problem.add_equation((drag + left + lift(*taus[2:]), right))
        for held in (psi, dz(psi)) if viscosity else (psi,):
            problem.add_equation((held(z=0), 0))
            problem.add_equation((held(z=1), 0))

    dx, dy, dz = map(along, "xyz")
    if len(sides) == 1:
        buoyancy, rise = dx(theta), -dx(psi)
        advection = dx(psi) * dz(theta) - dz(psi) * dx(theta)
    else:
        buoyancy, sink, shear = theta, dx(dx(psi)) + dy(dy(psi)), dz(psi)
        rise = -sink
        advection = sink * dz(theta) - dx(shear) * dx(theta) - dy(shear) * dy(theta)

    problem = d3.IVP([theta, psi, *taus])
    heat = d3.TimeDerivative(theta) - d3.lap(theta) - rise + lift(*taus[:2])
    problem.add_equation((heat, advection))
    problem.add_equation((theta(z=0), 0))
    problem.add_equation((theta(z=1), 0))
    add_flow(problem, job["Ra"] * buoyancy, 0)
    solver = problem.build_solver(d3.SBDF2, enforce_real_cadence=None)

    *across, z = distributor.local_grids(*horizontal, vertical)
    pattern = np.sin(np.pi * z)
    for position in across:
        pattern = pattern * np.cos(np.pi * position)
    theta["g"] = job["amplitude"] * pattern
    # The potential of the first state, so that both codes start from the same flow.
    add_flow(first := d3.LBVP([psi, *taus[2:]]), 0, -job["Ra"] * buoyancy)
    first.build_solver().solve()
    gradient = d3.Average(dz(theta)(z=0), tuple(names))
    return solver, lambda: 1 - float(gradient.evaluate()["g"].ravel()[0])


def main():
    logging.disable(logging.INFO)
    job = json.loads(sys.argv[1])
    solver, nusselt = build(job)
    for _ in sys.stdin:
        start = time.perf_counter()
        for _ in range(job["steps"]):
            solver.step(job["step"])
        seconds = (time.perf_counter() - start) / job["steps"]
        print(json.dumps({"seconds": seconds, "Nu": nusselt()}), flush=True)


if __name__ == "__main__":
    main()
