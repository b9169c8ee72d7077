"""Floquet multipliers: the eigenvalues μ of Φ, which takes a disturbance over one period.

Arnoldi's method finds the largest. A pass over the period is so costly that it stops after the very
pass at which they have converged, where SLEPc would first fill its basis. The neutral directions
are projected out, so a multiplier near 1 is never mixed up with theirs.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.linear_stability.spectrum import Freedom, Mode, Spectrum
from parspec.orbits import radau
from parspec.orbits.neutral import neutrals_of
from parspec.orbits.orbit import weighed
from parspec.orbits.sketch import Sketch
from parspec.orbits.tangent import Tangent
from parspec.parallel.collective import agreed, total
from parspec.parallel.progress import PROGRESS
from parspec.steady_state.rates import rates_of

#: It makes so many passes more than there are multipliers to find: at least, and at most.
_LEAST_SPARE, _MOST_SPARE = 3, 70
#: A pass is this much more exact than the multipliers are to be. The one that only smooths the
#: first vector has the second tolerance.
_INNER, _ROUGHEST = 0.1, 1e-4
#: A multiplier can be told from 0, or its size from 1, if they differ by so many times its error.
_CLEAR = 10.0


class Floquet(NamedTuple):
    #: The exponents, log(μ) / period.
    spectrum: Spectrum
    #: In the same order.
    multipliers: list[complex]
    #: For each interval, the highest term of the modes, by how much it matters.
    tails: Array
    #: Of the multipliers.
    error: float


def floquet(tangent: Tangent, is_free: bool, count: int, tolerance: float) -> Floquet:
    """So many multipliers besides the neutral ones, unless the others are too near 0."""
    grid, rows, orbit = tangent.grid, tangent.rows, tangent.collocation.orbit
    neutrals, sketch, comm = neutrals_of(tangent, is_free), Sketch(grid), grid.comm
    metric = (grid.weights / (grid.volume * tangent.units**2)).ravel()
    directions = np.reshape([own.direction for own in neutrals], (-1, metric.size))
    duals = np.reshape([own.row for own in neutrals], directions.shape)
    overlaps = total(comm, duals @ directions.T)
    duals = agreed(comm, np.linalg.inv(overlaps)) @ duals
    histories: list[Array] = []

    def evolved(vector: Array, rtol: float) -> Array:
        start = vector.reshape(len(rows), *grid.shape)
        stages = tangent.evolve(start, None, rtol)[:, :, rows]
        histories.append(
            sketch(np.array([start, *stages.reshape(-1, *start.shape)]) / tangent.units)
        )
        return stages[-1, -1].ravel()

    def across(vector: Array) -> Array:
        return vector - total(comm, duals @ vector) @ directions

    def norm(vector: Array) -> float:
        return math.sqrt(total(comm, vector @ (metric * vector)))

    noise = np.array([grid.noise(k) for k in range(len(rows))]) * tangent.units
    start = across(evolved(across(noise.ravel()), _ROUGHEST))
    basis, histories = [start / norm(start)], []
    most, miss = count + _MOST_SPARE, 1.0
    hessenberg = np.zeros((most + 1, most))
    with PROGRESS.stage(lambda: f"multipliers: pass {len(basis)}, residual {miss:.1g}"):
        for k in range(most):
            # A late vector has a small part in the modes, and so needs less accuracy.
            rtol = min(_INNER * tolerance / min(miss / _INNER + tolerance, 1.0), _ROUGHEST)
            image = across(evolved(basis[k], rtol))
            for _ in range(2):  # twice is enough
                parts = total(comm, np.array(basis) @ (metric * image))
                image, hessenberg[: k + 1, k] = (
                    image - parts @ np.array(basis),
                    hessenberg[: k + 1, k] + parts,
                )
            hessenberg[k + 1, k] = norm(image)
            values, vectors = agreed(comm, np.linalg.eig(hessenberg[: k + 1, : k + 1]))
            order = np.lexsort((-values.imag, -np.abs(values)))
            order = order[: count + int(len(order) > count and values[order[count - 1]].imag > 0)]
            values, vectors = values[order].astype(complex), vectors[:, order]
            size = max(abs(values[0]), float(is_free))
            residuals = hessenberg[k + 1, k] * np.abs(vectors[-1]) / size
            miss = float(residuals.max())
            is_spent = hessenberg[k + 1, k] <= _INNER * tolerance * size
            if is_spent or (k + 1 >= count + _LEAST_SPARE and residuals.max() <= tolerance):
                break
            basis.append(image / hessenberg[k + 1, k])
    doubts = values[(residuals > tolerance) & (np.abs(values) + residuals * size > 1)]
    is_kept = (residuals <= tolerance) & (np.abs(values) > _CLEAR * tolerance * size)
    is_kept[0] = True
    values, vectors = values[is_kept], vectors[:, is_kept]

    shift, found = 2 * math.pi / orbit.period, list[tuple[complex, Mode]]()
    tails, errors = np.zeros(len(orbit.fields)), [size * max(tolerance, residuals[0])]
    for value, weights in zip(values.tolist(), vectors.T, strict=True):
        own = _tails(np.tensordot(weights, histories, 1)) * math.sqrt(min(abs(value), 1))
        tails = np.maximum(tails, weighed(orbit.mesh, own))
        errors.append(2 * max(abs(value), 1) * float(own @ own))
        vector = (weights @ np.array(basis[: len(weights)])).reshape(len(rows), *grid.shape)
        found.append(
            (value, Mode(cmath.log(value or math.ulp(0)) / orbit.period, vector, shift, None))
        )
    for neutral, dual in zip(neutrals, duals, strict=True):
        if neutral.freedom is not Freedom.AMOUNT:
            value = complex(
                total(comm, dual @ evolved(neutral.direction.ravel(), _INNER * tolerance))
            )
            errors.append(abs(value - 1))
            exponent = cmath.log(value) / orbit.period
            found.append((value, Mode(exponent, neutral.direction + 0j, shift, neutral.freedom)))
    found.sort(key=lambda own: (-own[1].eigenvalue.real, -own[1].eigenvalue.imag))
    doubt = f"a multiplier near {doubts[0]:.4g} would not converge" if len(doubts) else ""
    margin = _CLEAR * max(errors) / (max(abs(values[0]), 1) * orbit.period)
    drag_rate = rates_of(tangent.linear, tangent.linear.model.darcy.inertia).drag_rate
    spectrum = Spectrum([mode for _, mode in found], margin, doubt, False, drag_rate)
    return Floquet(spectrum, [value for value, _ in found], tails, max(errors))


def _tails(history: Array) -> Array:
    """From the sketch of a mode at the start and at each stage: its highest term in each interval,
    as a part of its size there.
    """
    flat, found = history.reshape(len(history), -1), []
    for first in range(0, len(flat) - 1, radau.STAGES):
        own = flat[first : first + radau.STAGES + 1]
        found.append(np.linalg.norm(radau.HIGHEST @ own) / np.linalg.norm(own, axis=1).max())
    return np.nan_to_num(found)
