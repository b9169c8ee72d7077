"""Diffusion, cross diffusion and dispersion:  the flux  −Σ_j λ_j ∇f_j − D(u) ∇f.

A wall that gives the gradient of f lets through whatever part of that flux no condition gives.
"""

from collections.abc import Iterator
from dataclasses import replace

from parspec.case.terms import own_diffusion
from parspec.equations.symbols import Symbols, dot
from parspec.equations.tensors import Matrix, product, whole
from parspec.equations.term import Term
from parspec.physics.equation import Equation


def _tensor(s: Symbols, equation: Equation, j: int) -> Matrix:
    """λ_j, and for the scalar's own gradient D(u) too."""
    dimension, isotropic = len(s.axes), s.of(equation.diffusion[j])
    if j != equation.index:
        return whole({(a, a): isotropic for a in s.axes}, dimension)
    lengths = {length.formula: s.of(length) for length in equation.dispersivity}
    scalar = replace(
        equation.scalar,
        diffusion={equation.name: isotropic},
        tensor=s.tensor({place: s.of(entry) for place, entry in equation.molecular.items()}),
        dispersivity=tuple(lengths[length] for length in equation.scalar.dispersivity),
    )
    return whole(own_diffusion(scalar, dimension, s.flow), dimension)


def terms(s: Symbols) -> Iterator[Term]:
    for equation in s.physics.transport.equations:
        for j in equation.diffusion:
            tensor, gradient = _tensor(s, equation, j), s.gradient(s.case.scalar_names[j])
            pull = product(tensor, gradient)
            yield Term(equation.name, flux=[-part for part in pull])
            for face in (face for column, face in sorted(equation.leaks) if column == j):
                n = s.normal(face)
                inflow = dot(n, [s.on(face, part) for part in pull])
                if j == equation.index:  # the condition gives (n·λ n) ∂f/∂n
                    across = dot(n, product([[s.on(face, c) for c in row] for row in tensor], n))
                    inflow -= across * dot(n, [s.on(face, part) for part in gradient])
                yield Term(equation.name, source=inflow, face=face)
