"""The onset in the Brinkman layer of `hard_solve_cases.py`, as a Dedalus user would find it.

The onset is steady, so Ra itself is the eigenvalue of one problem along y for each wavenumber.
With the argument `curve`, 15 wavenumbers and then the least Ra are found.
"""

import logging
import sys

import dedalus.public as d3
import numpy as np

logging.disable(logging.INFO)


def onset(k):
    coordinate = d3.Coordinate("y")
    distributor = d3.Distributor(coordinate, dtype=np.complex128)
    basis = d3.ChebyshevT(coordinate, size=32, bounds=(0, 1))
    w, theta = (distributor.Field(bases=basis) for _ in range(2))
    taus = [distributor.Field() for _ in range(6)]

    def dy(f):
        return d3.Differentiate(f, coordinate)

    def lap(f):
        return dy(dy(f)) - k**2 * f

    def lifted(own):
        higher = basis.derivative_basis(len(own))
        return sum(d3.Lift(tau, higher, -n) for n, tau in enumerate(own, 1))

    rayleigh = distributor.Field()
    problem = d3.EVP([w, theta, *taus], eigenvalue=rayleigh)
    problem.add_equation(
        (lap(w) - 0.01 * lap(lap(w)) + rayleigh * k**2 * theta + lifted(taus[:4]), 0)
    )
    problem.add_equation((lap(theta) + w + lifted(taus[4:]), 0))
    for wall in (0, 1):
        for held in (w, dy(w), theta):
            problem.add_equation((held(y=wall), 0))
    solver = problem.build_solver()
    solver.solve_dense(solver.subproblems[0])
    values = solver.eigenvalues[np.isfinite(solver.eigenvalues)].real
    return values[values > 0].min()


if sys.argv[1:]:
    from scipy.optimize import minimize_scalar

    wavenumbers = np.linspace(2, 5, 15)
    least = int(np.argmin([onset(k) for k in wavenumbers]))
    print(minimize_scalar(onset, bracket=tuple(wavenumbers[least - 1 : least + 2]), tol=1e-5).fun)
else:
    print(onset(3.23103))
