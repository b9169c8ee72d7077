"""The direction across the plane of a 2D state, for modes that vary along it.

The terms are written for three axes, and this stands in for the derivative along the third. In a
mode, a component with an even number of indices along it goes as cos K z, and any other as sin K z:

    ∂(f cos K z)/∂z = −K f sin K z,        ∂(g sin K z)/∂z = K g cos K z

Round an axis of revolution, K z is m θ. The derivative has the factor 1/r, and the unit vectors
turn:  ∂e_r/∂θ = e_θ,  and  ∂e_θ/∂θ = −e_r.  On the axis itself, f / r is ∂f/∂r.
"""

from collections.abc import Callable, Iterator, Mapping

from parspec.equations.term import Role, Term, Unknown
from parspec.formulas.expression import ZERO, Formula, plus
from parspec.grid.grid import Grid

#: The index of a component along the third direction.
THIRD = 2
Indices = tuple[int, ...]


def _change(formula: Formula) -> Formula:
    """It is 0 at the state, and has that formula's derivatives."""
    return Formula("change", None, lambda value: 0.0, (formula,), rule=lambda _, d: d[0])


class ThirdDirection:
    def __init__(
        self,
        grid: Grid,
        wavenumber: float,
        over_radius: tuple[Formula, Formula],
        radial_slope: Callable[[str], Formula],
    ) -> None:
        """`over_radius` has the factors of f and of ∂f/∂r in f / r. In a plane they are 1 and 0."""
        self._grid, self.wavenumber, self._radial_slope = grid, wavenumber, radial_slope
        self._over_radius = over_radius
        self._odd = set[str]()
        #: By unknown, the others that the turning of the unit vectors brings into its derivative.
        self._turning: dict[str, list[tuple[str, float]]] = {}

    def declare(self, components: Mapping[Indices, str]) -> None:
        """The unknowns of a vector, or of the upper half of an antisymmetric tensor."""
        signed = {indices[::-1]: (name, -1.0) for indices, name in components.items()}
        signed |= {indices: (name, 1.0) for indices, name in components.items()}
        for indices, name in components.items():
            self._odd |= {name} if THIRD in indices else set()
            self._turning[name] = []
            for k, index in enumerate(indices if self._grid.domain.axisymmetric else ()):
                turned = signed.get((*indices[:k], THIRD - index, *indices[k + 1 :]))
                if turned and index != 1:
                    self._turning[name].append((turned[0], turned[1] * (1 if index else -1)))

    def _own_factor(self, name: str) -> float:
        return self.wavenumber if name in self._odd else -self.wavenumber

    def slope(self, name: str) -> Formula:
        def over_radius(own: str) -> Formula:
            inverse, on_axis = self._over_radius
            return Formula(own) * inverse + on_axis * self._radial_slope(own)

        turned = (sign * over_radius(other) for other, sign in self._turning.get(name, ()))
        return plus(self._own_factor(name) * _change(over_radius(name)), *turned)

    def in_plane(self, term: Term) -> Iterator[Term]:
        """A flux along the third direction meets the `slope` of the test function."""
        yield term._replace(flux=term.flux[:THIRD])
        name, (inverse, on_axis) = term.equation, self._over_radius
        for flux in term.flux[THIRD:]:
            for other, factor in [(name, self._own_factor(name)), *self._turning.get(name, ())]:
                yield Term(other, factor * flux * inverse, [factor * flux * on_axis, ZERO])

    def of_mode(self, unknown: Unknown) -> Unknown:
        """No state holds an odd one. A scalar that varies round the axis is 0 on it."""
        if unknown.role in (Role.PRESSURE, Role.POTENTIAL, Role.SCALAR):
            return unknown._replace(fixed=unknown.fixed.with_axis(self._grid))
        return unknown._replace(row=None) if unknown.name in self._odd else unknown
