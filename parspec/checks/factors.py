"""What the LU factors of a whole system cost, beside a field split. Starts no MPI.

The seconds are those of one core of 2024. Only their ratios choose a method, so a run's choices
never depend on a clock.
"""

import math
from typing import NamedTuple

from parspec.case.domain import Domain
from parspec.case.schema import Case
from parspec.grid.dissection import factors_of


class Package(NamedTuple):
    """The measured seconds of a sparse LU."""

    flop: float
    #: Of a factorisation, for each entry of the factors and each unknown; and of a solve.
    entry: float
    unknown: float
    solved_entry: float
    solved_unknown: float


MUMPS, PETSC = Package(3e-11, 8e-9, 1.3e-6, 7e-10, 3e-7), Package(2.5e-10, 4e-9, 5e-8, 7e-10, 1e-8)
#: Measured: the seconds to work out one value of the matrix, and to find its place once.
_ASSEMBLED, _LAID_OUT = 2e-8, 1.5e-7
#: Measured: the seconds of a product with the Jacobian, for each field and for each of its nodes.
_PRODUCT = 3e-5, 1e-8
#: Measured: an iteration of GMRES takes these seconds, and with a field split so many products.
_GMRES, _SPLIT = 1e-4, 3.0
#: Measured: the bytes for each entry of the factors, and at most for each value of the matrix.
_FACTOR_BYTES, _MATRIX_BYTES = 12.0, 56.0


class Cost(NamedTuple):
    """For each rank."""

    package: Package
    #: The seconds to lay the matrix out; to fill and factorise it; and of an iteration with that.
    first: float
    factorisation: float
    iteration: float
    #: The seconds of a product with the Jacobian.
    product: float
    bytes: float

    @property
    def split_iteration(self) -> float:
        """The seconds of an iteration with a field split."""
        return _GMRES + _SPLIT * self.product


def fields_of(case: Case) -> int:
    """The continuous unknowns that a case has at least."""
    dimension = case.domain.dimension
    viscous = 1 + dimension * (dimension + 1) // 2 + bool(case.flow.varying_viscosity)
    return len(case.scalars) + 1 + (case.flow.viscosity > 0) * viscous


def is_oblique(case: Case) -> bool:
    """Whether a flux along one axis may follow a gradient along another."""
    tensors = [case.flow.alpha, *(scalar.tensor for scalar in case.scalars)]
    return bool(
        case.domain.is_mapped
        or case.flow.viscosity
        or not case.flow.forchheimer.is_zero
        or any(scalar.dispersivity for scalar in case.scalars)
        or any(a != b for tensor in tensors for a, b in tensor)
    )


def values_per_node(domain: Domain, fields: int, oblique: bool) -> int:
    """Of the matrix, if each field has terms with the pressure and with itself."""
    blocks = [n // count for n, count in zip(domain.nodes, domain.elements, strict=True)]
    planes = (
        sum(math.prod(blocks) // block for block in blocks) if blocks[2:] else math.prod(blocks)
    )
    return (3 * fields - 2) * sum(blocks) + oblique * (fields + 1) * planes


def cost_of(
    domain: Domain, fields: int, per_node: float, ranks: int, has_mumps: bool, solves: int = 1
) -> Cost:
    """`per_node` values make the matrix, whose factors are for so many `solves`. Without MUMPS,
    each rank factorises the whole of it.
    """
    nodes, (entries, flops) = math.prod(domain.nodes), factors_of(domain)
    entries, flops, unknowns = entries * fields**2, flops * fields**3, nodes * fields
    product = fields * (_PRODUCT[0] + _PRODUCT[1] * nodes / ranks * (1 + max(domain.degrees) / 50))

    def by(package: Package, gain: float, sharing: int) -> Cost:
        seconds = package.flop * flops + package.entry * entries + package.unknown * unknowns
        solve = package.solved_entry * entries + package.solved_unknown * unknowns
        values = per_node * nodes
        return Cost(
            package,
            _LAID_OUT * values / ranks + seconds / gain,
            _ASSEMBLED * values / ranks + seconds / gain,
            _GMRES + 2 * product + solve / gain,
            product,
            (_FACTOR_BYTES * entries + _MATRIX_BYTES * values) / sharing,
        )

    options = [by(PETSC, 1.0, 1), *[by(MUMPS, math.sqrt(ranks), ranks)] * has_mumps]
    return min(options, key=lambda own: own.factorisation + (3 + solves) * own.iteration)


def case_cost(case: Case, ranks: int, has_mumps: bool, fields: int | None = None) -> Cost:
    """From the case alone, before its system has been formed."""
    fields = fields or fields_of(case)
    per_node = values_per_node(case.domain, fields, is_oblique(case))
    return cost_of(case.domain, fields, per_node, ranks, has_mumps)
