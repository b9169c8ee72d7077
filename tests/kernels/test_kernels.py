"""Each compiled kernel against its twin in NumPy, on any shape, with guards round its output."""

import math
from functools import partial

import numpy as np
import pytest

from parspec import kernels
from parspec.grid import clipping, pointwise
from parspec.grid.fourier import FourierAxis
from parspec.grid.layout import ENTRIES
from parspec.grid.legendre import LegendreAxis
from parspec.grid.lines import along, contract
from parspec.linear.elimination import Elements, merge, sweep

pytestmark = [
    pytest.mark.skipif(not kernels.compiled, reason="the C kernels are not in use"),
    pytest.mark.parametrize("seed", range(6)),
]


@pytest.fixture
def agree(monkeypatch):
    """Runs `work(out)` both ways."""

    def check(work, shape):
        kernels.compiled.use_threads(3)
        work(threaded := np.full(shape, 7.0))
        kernels.compiled.use_threads(1)
        guarded, expected = np.full(math.prod(shape) + 16, 7.0), np.full(shape, 7.0)
        found = work(guarded[8:-8].reshape(shape))
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "compiled", None)
            twin = work(expected)
        size = np.nan_to_num(abs(expected)).max(initial=0)
        np.testing.assert_allclose(guarded[8:-8], expected.ravel(), atol=1e-12 * size, rtol=0)
        np.testing.assert_array_equal(guarded[8:-8], threaded.ravel())
        assert (guarded[:8] == 7).all() and (guarded[-8:] == 7).all()
        return found, twin

    return check


def views(random, size):
    return [(random.integers(60), size, 1), (random.integers(1, 4), size, random.integers(2, 70))]


def test_ffts_of_contiguous_lines(seed, agree):
    random = np.random.default_rng(seed)
    for size in [96, 112, 128, 144, 160, 176, 240, 384, 1024, 1536, 4096, 6160][seed::6]:
        source = random.normal(size=(random.integers(1, 40), size, 1))
        for which in (1, 2):

            def work(out, size=size, source=source, which=which):
                FourierAxis((0, 3), size).modes_of_lines((0, 0))[which](source, out)

            agree(work, source.shape)
        axis = FourierAxis((0, 3), size)
        eigenvalues, forward, backward, _ = axis.modes_of_lines((0, 0))
        lines = source[:, :, 0].T
        curvature = along(axis.adjoint, along(axis.derivative, lines))
        forward(source, modes := np.empty_like(source))
        backward(modes * eigenvalues[:, None], found := np.empty_like(source))
        np.testing.assert_allclose(found[:, :, 0].T, curvature, atol=1e-12 * abs(curvature).max())


def test_folded_products_and_ffts(seed, agree):
    random = np.random.default_rng(seed)
    lengths = [24, 25, 27, 32, 33, 35, 48, 77, 96, 121, 250, 384, 1536, 2310][seed::6]
    for kind, count in [(FourierAxis, n) for n in lengths] + [
        (LegendreAxis, n) for n in random.integers(11, 80, 3)
    ]:
        for shape in views(random, count + (kind is LegendreAxis)):
            source = random.normal(size=shape)
            for which in range(6):

                def work(out, which=which, kind=kind, count=count, source=source):
                    axis = kind((0, 3), count)
                    modes = axis.modes((0, 0))
                    line = [
                        axis.derivative,
                        axis.adjoint,
                        axis.spectrum,
                        axis.high_modes,
                        *modes[1:3],
                    ][which]
                    line(source, out)
                    return type(line)

                fast, plain = agree(work, shape)
                assert fast is not plain


@pytest.mark.parametrize("walls", [(0, 0), (math.inf, 2), (3, math.inf)])
def test_condensation(seed, agree, walls):
    random = np.random.default_rng(seed)
    count, block = random.integers(1, 5), random.integers(3, 20)
    matrices = random.normal(size=(3, count, block, block))
    modes = random.uniform(0, 0.1, (count, block - 2, 3)) + np.array([1, 0, 0])
    elements = Elements(*matrices, modes, random.uniform(1, 2, (count, 2, 3)))
    for before, _, after in views(random, 0):
        shape = (before, count, block, after)
        source, sigma = random.normal(size=shape), random.uniform(size=(count, before, after))

        def work(out, source=source, sigma=sigma):
            ends = np.empty((count, ENTRIES, *sigma.shape[1:]))
            values = np.empty((count + 1, *sigma.shape[1:]))
            elements.reduce(sigma, source, out, ends, bool(seed % 2))
            merged = merge(ends)
            sweep(ends, walls, values)
            elements.expand(sigma, out.copy(), values, out)
            return merged

        np.testing.assert_allclose(*agree(work, shape), rtol=1e-9)


def test_sums_of_products_and_their_statistics(seed, agree):
    random = np.random.default_rng(seed)

    def factor(shape):
        own = [n if random.random() < 0.7 else 1 for n in shape]
        kinds = [random.normal(size=own), random.normal(size=own[::-1]).T, float(random.normal())]
        return kinds[random.choice(3, p=[0.75, 0.05, 0.2])]

    for _ in range(40):
        shape = (*random.integers(1, 4, random.integers(1, 4)), random.choice([0, 1, 7, 39, 9001]))
        terms = [(random.normal(size=shape),)]
        terms += [tuple(factor(shape) for _ in range(random.integers(1, 4))) for _ in range(3)]
        if random.random() < 0.2:
            terms[0][0].ravel()[-1:] = np.nan
        weights, absolute = random.uniform(size=shape), random.random() < 0.5

        def work(out, terms=terms, weights=weights, absolute=absolute):
            pointwise.combine(out, terms)
            return (*pointwise.statistics(terms, weights), *pointwise.extremes(terms, absolute))

        np.testing.assert_allclose(*agree(work, shape), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("limits", [(0, 1, 0, 1), (-0.5, math.inf, -0.5, 9)])
def test_cutting_and_refilling(seed, agree, limits):
    random, limits = np.random.default_rng(seed), clipping.Limits(*map(float, limits))
    pieces = tuple(random.integers(1, 40, 2).tolist())
    before, field, mass = random.normal(size=(3, *pieces))
    shares = random.uniform(-1, 1, pieces[0])

    def work(out):
        cut = field.copy()
        sums, *changes = clipping.cut(before, cut, mass, pieces, limits)
        clipping.refill(cut, shares, out, pieces, limits)
        return *sums.ravel(), *changes

    np.testing.assert_allclose(*agree(work, pieces), atol=1e-12)


def test_products_by_element_bloch_modes_and_contractions(seed, agree):
    random = np.random.default_rng(seed)
    count, degree = [(24, 15), (60, 6), (33, 8)][seed // 2]
    axis = LegendreAxis(np.linspace(0, 1, count + 1), degree)
    assert axis.has_bloch_modes
    for shape in views(random, axis.size):
        source = random.normal(size=shape)
        for line in (
            axis.derivative,
            *axis.modes(([0, math.inf][seed % 2], 0))[1:],
            *axis.modes((math.inf, math.inf))[1:3],
        ):
            agree(partial(line, source), shape)
        agree(lambda out, f=source: np.copyto(out, contract(axis.weights, f)), shape[::2])
