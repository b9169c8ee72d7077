import itertools
import math

import numpy as np
import pytest
from numpy.polynomial import Legendre

from parspec.grid.fourier import FourierAxis
from parspec.grid.legendre import LegendreAxis
from parspec.grid.lines import along


def test_degree_four_has_the_tabulated_rule():
    axis = LegendreAxis((-1, 1), 4)
    np.testing.assert_allclose(
        axis.nodes, [-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1], atol=1e-15
    )
    np.testing.assert_allclose(axis.weights, [1 / 10, 49 / 90, 32 / 45, 49 / 90, 1 / 10])


@pytest.mark.parametrize("degree", [2, 3, 7, 11, 12, 33, 64, 200])
def test_polynomials_are_integrated_differentiated_and_interpolated_exactly(degree):
    random = np.random.default_rng(degree)
    bounds = tuple(np.sort(random.uniform(-3, 3, 2)))
    axis = LegendreAxis(bounds, degree)
    high = Legendre(random.normal(size=2 * degree), bounds)
    assert axis.weights @ high(axis.nodes) == pytest.approx(high.coef[0] * axis.length, abs=1e-11)
    f, points = high.cutdeg(degree), np.append(random.uniform(*bounds, 9), axis.nodes[1])
    slope = f.deriv()(axis.nodes)
    np.testing.assert_allclose(
        along(axis.derivative, f(axis.nodes)[:, None])[:, 0], slope, atol=1e-11 * abs(slope).max()
    )
    np.testing.assert_allclose(axis.interpolation(points) @ f(axis.nodes), f(points), atol=1e-10)


@pytest.mark.parametrize("size", [7, 8, 160, 165, 163])
def test_waves_are_differentiated_and_interpolated_exactly(size):
    axis, k = FourierAxis((1, 4), size), 2 * math.pi / 3 * ((size - 1) // 2)
    values, slope = np.sin(k * axis.nodes + 1), k * np.cos(k * axis.nodes + 1)
    for count in (1, 3):  # contiguous lines, and strided ones
        np.testing.assert_allclose(
            along(axis.derivative, np.tile(values[:, None], count))[:, -1], slope, atol=1e-9
        )
    points = np.array([-0.3, 1, 2.2, 4, 9.1])
    np.testing.assert_allclose(
        axis.interpolation(points) @ values, np.sin(k * points + 1), atol=1e-11
    )


@pytest.mark.parametrize(
    ("axis", "ends", "wavenumbers"),
    [
        (LegendreAxis((0, 2), 30), (0, 0), [0, 1, 2]),
        (LegendreAxis((0, 2), 31), (math.inf, math.inf), [1, 2, 3]),
        (LegendreAxis((0, 2), 30), (0, math.inf), [0.5, 1.5, 2.5]),
        (LegendreAxis((0, 2), 512), (0, math.inf), [0.5, 1.5, 2.5]),
        (LegendreAxis(np.linspace(0, 2, 17), 15), (math.inf, 0), [0.5, 1.5, 2.5]),
        (FourierAxis((0, 2), 4), (0, 0), [0, 2, 2, 4]),
    ],
)
def test_the_modes_are_those_of_the_laplacian(axis, ends, wavenumbers):
    modes = axis.modes(ends)
    vectors = along(modes.backward, np.eye(axis.size))
    found = np.sort(modes.eigenvalues[np.abs(vectors).max(axis=0) > 0])
    np.testing.assert_allclose(
        found[: len(wavenumbers)], (np.array(wavenumbers) * math.pi / 2) ** 2, rtol=1e-10
    )


@pytest.mark.parametrize("ends", list(itertools.product((0, math.inf), repeat=2)))
@pytest.mark.parametrize(("elements", "degree", "shape"), [(16, 15, (130, 1)), (23, 14, (2, 100))])
def test_bloch_modes_solve_as_the_full_matrix_does(ends, elements, degree, shape):
    axis, full = (LegendreAxis(np.linspace(1, 4, elements + 1), degree) for _ in range(2))
    assert axis.has_bloch_modes
    full.has_bloch_modes = False
    load = np.random.default_rng(0).normal(size=(shape[0], axis.size, shape[1]))

    def solved(modes, forward):
        amplitudes, out = np.empty_like(load), np.empty_like(load)
        getattr(modes, forward)(load, amplitudes)
        modes.backward(amplitudes / (1 + modes.eigenvalues[:, None]), out)
        return out

    for forward in ("forward", "forward_of_adjoint"):
        ours, expected = (solved(one.modes(ends), forward) for one in (axis, full))
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-12)
        np.testing.assert_array_equal(ours[:, axis.interfaces], ours[:, axis.interfaces + 1])
