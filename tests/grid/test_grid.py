import math
from contextlib import closing

import numpy as np
import pytest
from support import any_ranks

from parspec.case.domain import Domain, Face
from parspec.grid.exchange import block_type
from parspec.grid.grid import Grid
from parspec.grid.layout import share
from parspec.grid.resample import resample
from parspec.parallel.collective import total

pytestmark = any_ranks


def random_domain(seed):
    random = np.random.default_rng(seed)
    dimension = 2 + seed % 2
    bounds = tuple(
        (float(low), float(low + size)) for low, size in random.uniform(0.5, 2, (dimension, 2))
    )
    return Domain(bounds, tuple(map(int, random.integers(3, 15, dimension))), (False,) * dimension)


def monomial(grid):
    """x^2 y^3 z^3"""
    return math.prod(
        grid.variables[name] ** power
        for name, power in zip("xyz", (2, 3, 3)[: grid.dimension], strict=False)
    )


@pytest.mark.parametrize("seed", range(8))
def test_calculus_on_slabs(comm, seed):
    domain = random_domain(seed)
    with closing(Grid(domain, comm)) as grid:
        field, powers = monomial(grid), (2, 3, 3)[: grid.dimension]
        integrals = [
            (b ** (n + 1) - a ** (n + 1)) / (n + 1)
            for (a, b), n in zip(domain.bounds, powers, strict=True)
        ]
        assert grid.integral(field) == pytest.approx(math.prod(integrals))
        for axis, power in enumerate(powers):
            expected = power * field / grid.variables["xyz"[axis]]
            np.testing.assert_allclose(grid.derivative(axis, field), expected, rtol=1e-8)
            face = Face(axis, 1)
            on_face = math.prod(integrals) / integrals[axis] * domain.bounds[axis][1] ** power
            assert total(comm, grid.face_sum(face, grid.on(face, field))) == pytest.approx(on_face)
            assert total(comm, grid.profile(axis, field))[-1] == pytest.approx(
                on_face / grid.area(face)
            )


@pytest.mark.parametrize("seed", range(6))
def test_the_adjoint_sums_by_parts(comm, seed):
    domain = random_domain(seed)
    with closing(
        Grid(Domain(domain.bounds, domain.degrees, (seed % 3 == 0,) * domain.dimension), comm)
    ) as grid:
        f, g = np.random.default_rng([seed, comm.rank]).normal(size=(2, *grid.shape))
        for axis in range(grid.dimension):
            assert grid.integral(grid.derivative(axis, f) * g) == pytest.approx(
                grid.integral(f * grid.adjoint(axis, g))
            )


@pytest.mark.parametrize("seed", range(4))
def test_resampling_keeps_polynomials(comm, seed):
    old = random_domain(seed)
    new = Domain(old.bounds, random_domain(seed + 2).degrees, old.periodic)
    with closing(Grid(old, comm)) as source, closing(Grid(new, comm)) as target:
        np.testing.assert_allclose(
            resample(monomial(source), old, target), monomial(target), rtol=1e-9
        )


def test_shares_are_contiguous_and_even():
    for count, ranks in [(7, 3), (4, 4), (2, 5), (100, 16)]:
        parts = [range(count)[share(count, ranks, rank)] for rank in range(ranks)]
        assert [item for part in parts for item in part] == list(range(count))
        assert max(map(len, parts)) - min(map(len, parts)) <= 1


def test_a_message_past_2_gib_has_the_right_size_and_place():
    block = block_type((1024, 2**21), slice(512, 1024), slice(0, 2**20))
    assert block.size == 2**32
    assert block.Get_true_extent()[0] == 2**33
    block.Free()
