"""[exact]: the sources and boundary data that make given fields the solution, by SymPy."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from parspec.arrays import AXES
from parspec.case import terms, wells
from parspec.case.domain import Face
from parspec.case.names import SPEED, gradient_names, velocity_names
from parspec.case.schema import Case, Condition, Flow, Scalar, Tangential, Tensor
from parspec.errors import InputError
from parspec.formulas.expression import ZERO, Formula, call, number, plus, times


def _indicator(relation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: sympy.Piecewise((1, relation(*operands)), (0, True))


def _broadcasting(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*np.broadcast_arrays(*arguments))


_SAME_NAMES = (
    "sin cos tan sinh cosh tanh exp log sqrt erf erfc asin acos atan asinh acosh atanh atan2"
)
_TRANSLATIONS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "UAdd": operator.pos,
    "USub": operator.neg,
    "Lt": _indicator(sympy.Lt),
    "LtE": _indicator(sympy.Le),
    "Gt": _indicator(sympy.Gt),
    "GtE": _indicator(sympy.Ge),
    "And": _indicator(lambda a, b: sympy.Ne(a * b, 0)),
    "Or": _indicator(lambda a, b: sympy.Ne(a**2 + b**2, 0)),
    "Not": _indicator(lambda a: sympy.Eq(a, 0)),
    "where": lambda test, a, b: sympy.Piecewise((a, sympy.Ne(test, 0)), (b, True)),
    "abs": lambda a: sympy.Piecewise((a, a >= 0), (-a, True)),
    "min": lambda a, b: sympy.Piecewise((a, a <= b), (b, True)),
    "max": lambda a, b: sympy.Piecewise((a, a >= b), (b, True)),
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    **{name: getattr(sympy, name) for name in _SAME_NAMES.split()},
}


def manufacture(case: Case, fields: dict[str, Formula]) -> Case:
    """The case whose solution is `fields`, and which starts from them."""
    for well in case.wells:
        if (
            well.share != "even"
            or well.bore
            or any(own.variables - {"t"} for own in well.formulas())
        ):
            raise InputError(
                f"[exact] cannot be used with wells.{well.name}, which has a bore, a share by "
                "permeability or uses the values of wells or probes: they are known only on the "
                "grid"
            )
    for source in (own for own in case.flow.sources if own.place):
        raise InputError(
            f"[exact] cannot be used with the line or polygon of sources.{source.name}"
        )
    solution = _Solution(case, fields)
    if not _has_sources(case):
        solution.require_no_divergence()
    case = replace(case, flow=solution.flow(case))
    return replace(
        case,
        scalars=tuple(solution.scalar(case, scalar) for scalar in case.scalars),
        exact={
            name: (field, *map(solution.numeric, solution.gradient(name)))
            for name, field in fields.items()
        },
    )


def _has_sources(case: Case) -> bool:
    return bool(case.wells) or case.flow.has_sources or not case.flow.storage.is_zero


class _Solution:
    def __init__(self, case: Case, fields: dict[str, Formula]) -> None:
        self._domain, self._given = case.domain, fields
        self._end = case.time.end if case.time else 0.0
        self._symbols = {name: sympy.Symbol(name, real=True) for name in (*AXES, "t")}
        self._position = [self._symbols[name] for name in AXES[: case.domain.dimension]]
        #: The formulas behind the symbols that SymPy need not look into, as the real coordinates.
        self._stands_for: dict[Any, Formula] = {}
        self._time = self._symbols["t"]
        self._fields: dict[str, Any] = {}
        #: The expression behind each formula that has been made from one.
        self._made: dict[Formula, Any] = {}
        if case.domain.map:
            self._position = list(map(self._symbol_for, case.domain.position))
            self._made = dict(zip(case.domain.position, self._position, strict=True))
        self._fields = {name: self.symbolic(field) for name, field in fields.items()}
        self._velocity = [self._fields[name] for name in velocity_names(case.domain.dimension)]
        self._fields[SPEED] = sympy.sqrt(sum(u**2 for u in self._velocity) + terms.TINY_SPEED**2)
        for name, (j, c) in gradient_names(case.scalar_names, case.domain.dimension).items():
            self._fields[name] = self._slope(self._fields[case.scalar_names[j]], c)
        self._shapes = [wells.shape(well, case.domain) for well in case.wells]

    def _symbol_for(self, formula: Formula) -> Any:
        if not formula.variables:
            return self.symbolic(formula)
        self._stands_for[symbol := sympy.Symbol(f"s{len(self._stands_for)}", real=True)] = formula
        return symbol

    def _spread(self, strengths: list[Formula]) -> Formula:
        return plus(*map(times, strengths, self._shapes))

    def symbolic(self, formula: Formula) -> Any:
        """The formula along the exact solution. It is built node by node, never from text."""
        if formula in self._made:
            return self._made[formula]
        if formula.function is not None:
            if formula.name not in _TRANSLATIONS:
                raise InputError(
                    f"[exact] cannot be used with {formula.name}: it has no derivative"
                )
            return _TRANSLATIONS[formula.name](*map(self.symbolic, formula.arguments))
        if formula.name:
            return (self._symbols | self._fields)[formula.name]
        if formula.value.is_integer() and abs(formula.value) < 1e6:
            return sympy.Integer(int(formula.value))
        return sympy.Float(formula.value, 17)

    def numeric(self, expression: Any) -> Formula:
        expression = sympy.sympify(expression)
        symbols = sorted(expression.free_symbols, key=str)
        if not symbols:
            return number(float(expression))
        function = sympy.lambdify(symbols, expression, ["scipy", "numpy"], cse=True)
        if expression.has(
            sympy.And, sympy.Or, sympy.ITE
        ):  # whose operands SymPy's code does not broadcast
            function = partial(_broadcasting, function)
        arguments = (self._stands_for.get(symbol) or Formula(symbol.name) for symbol in symbols)
        formula = call("exact", function, *arguments)
        self._made[formula] = expression
        return formula

    def _slope(self, expression: Any, c: int) -> Any:
        """∂/∂x_c. With a map, the expression may name the box's coordinates too."""
        expression, own = sympy.sympify(expression), self._domain.map
        slope = expression.diff(self._position[c])
        for a, name in enumerate(AXES):
            if own and self._symbols[name] in expression.free_symbols:
                slope += expression.diff(self._symbols[name]) * self.symbolic(own.gradient(a)[c])
        return slope

    def gradient(self, name: str) -> list[Any]:
        return [self._slope(self._fields[name], c) for c in range(len(self._position))]

    def _divergence(self, vector: list[Any]) -> list[Any]:
        """Its terms. About an axis there is v_r / r too, which on the axis is ∂v_r/∂r."""
        parts, radius = [self._slope(part, c) for c, part in enumerate(vector)], self._position[0]
        if self._domain.axisymmetric:
            parts.append(sympy.Piecewise((vector[0] / radius, radius > 0), (parts[0], True)))
        return parts

    def _outward(self, face: Face, vector: list[Any]) -> Any:
        return sum(map(operator.mul, map(self._symbol_for, self._domain.normal(face)), vector))

    def _completed(self, given: Formula, needed: Any) -> Formula:
        """`given`, plus the function of position and time that brings it to `needed`."""
        return call("Add", np.add, given, self.numeric(needed - self.symbolic(given)))

    def require_no_divergence(self) -> None:
        random = np.random.default_rng(0)
        bounds = dict(zip(AXES, self._domain.bounds, strict=False), t=(0.0, self._end))
        points = {name: random.uniform(*ends, 50) for name, ends in bounds.items()}
        terms = [self.numeric(term)(points) for term in self._divergence(self._velocity)]
        if np.any(np.abs(sum(terms)) > 1e-9 * np.max(sum(map(np.abs, terms)))):
            raise InputError(
                "exact.u: its divergence is not zero, so no force can make it the flow. For a "
                "source of fluid, give flow.source"
            )

    def _times(self, tensor: Tensor, vector: list[Any]) -> list[Any]:
        result = [0] * len(vector)
        for (a, b), entry in tensor.items():
            for row, column in {(a, b), (b, a)}:
                result[row] += self.symbolic(entry) * vector[column]
        return result

    def flow(self, case: Case) -> Flow:
        # force = inertia ∂t u + (alpha + forchheimer |u|) u + ∇p + the viscous and convective terms
        # q = storage ∂t p + ∇·u
        flow, source = case.flow, case.flow.source
        drag = self.symbolic(flow.forchheimer) * self._fields[SPEED]
        parts = zip(
            self._velocity, self._times(flow.alpha, self._velocity), self.gradient("p"), strict=True
        )
        needed = [
            flow.inertia * u.diff(self._time) + own + drag * u + slope for u, own, slope in parts
        ]
        if flow.viscosity:
            needed = list(map(operator.add, needed, self._viscous_terms(flow)))
        if _has_sources(case):
            storing = self.symbolic(flow.stored or flow.storage * Formula("p")).diff(self._time)
            named = (own.rate for own in flow.sources)
            pumped = self.symbolic(plus(terms.pumped(case, self._spread), *named))
            rest = storing + sum(self._divergence(self._velocity)) - pumped
            follows = source.variables - self._symbols.keys()
            source = self._completed(source, rest) if follows else self.numeric(rest)

        def datum(face: Face, condition: Condition) -> Any:
            outflow = self._outward(face, self._velocity)
            if condition.kind == "transfer":
                outflow -= self.symbolic(condition.rest.datum if condition.rest else ZERO)
                return self._fields["p"] - outflow / self.symbolic(condition.transfer)
            return self._fields["p"] if condition.kind == "p" else outflow

        rests = self._boundary({f: c.rest for f, c in flow.boundary.items() if c.rest}, datum)
        boundary = {face: replace(c, rest=rests.get(face)) for face, c in flow.boundary.items()}

        return replace(
            flow,
            source=source,
            force=tuple(map(self._completed, flow.force, needed)),
            initial=tuple(self._given[name] for name in velocity_names(len(needed))),
            initial_pressure=self._given["p"],
            boundary=self._boundary(boundary, datum),
            tangential={
                face: replace(own, vector=self._along(face, own, flow)) if own.exact else own
                for face, own in flow.tangential.items()
            },
        )

    def _viscous_terms(self, flow: Flow) -> list[Any]:
        """convective (u·∇)u − viscosity ∇²u. About an axis ∇²u_r has −u_r / r², and is 0 on it."""
        gradients = list(map(self.gradient, velocity_names(self._domain.dimension)))
        laplacians = [sum(self._divergence(slopes)) for slopes in gradients]
        if self._domain.axisymmetric:
            radius = self._position[0]
            whole = laplacians[0] - self._velocity[0] / radius**2
            laplacians[0] = sympy.Piecewise((whole, radius > 0), (0, True))
        viscosity, axes = self._viscosity(flow), range(len(gradients))
        stresses = [viscosity * own for own in laplacians]
        if flow.varying_viscosity:  # ∇·(viscosity (∇u + ∇uᵀ)) has these too
            expansion = sum(self._divergence(self._velocity))
            for a in axes:
                strains = (gradients[a][c] + gradients[c][a] for c in axes)
                stresses[a] += viscosity * self._slope(expansion, a)
                stresses[a] += sum(self._slope(viscosity, c) * own for c, own in enumerate(strains))
        return [
            flow.convective * sum(map(operator.mul, self._velocity, slopes)) - own
            for slopes, own in zip(gradients, stresses, strict=True)
        ]

    def _viscosity(self, flow: Flow) -> Any:
        return self.symbolic(flow.varying_viscosity or number(flow.viscosity))

    def _along(self, face: Face, given: Tangential, flow: Flow) -> tuple[Formula, ...]:
        """The velocity, or with slip the stress  viscosity (∇u + ∇uᵀ) n."""
        names = velocity_names(self._domain.dimension)
        if not given.slip:
            return tuple(self._given[name] for name in names)
        slopes = sympy.Matrix(list(map(self.gradient, names)))
        rows = (self._viscosity(flow) * (slopes + slopes.T)).tolist()
        return tuple(self.numeric(self._outward(face, row)) for row in rows)

    def scalar(self, case: Case, scalar: Scalar) -> Scalar:
        # source = capacity ∂t f + u·∇f − ∇·flux − what enters,  flux = Σ_g λ_fg ∇g + D(u) ∇f
        field, slopes = self._fields[scalar.name], self.gradient(scalar.name)
        flux = self._times(terms.own_diffusion(scalar, len(slopes)), slopes)
        for name in sorted(scalar.diffusion.keys() - {scalar.name}):
            cross = self.symbolic(scalar.diffusion[name])
            flux = [
                part + cross * slope for part, slope in zip(flux, self.gradient(name), strict=True)
            ]
        named = list(map(terms.supply_of, case.flow.sources))
        entering = terms.entering(case, scalar, case.flow.source, self._spread, named)
        rate, supply = map(self.symbolic, entering)
        storing = self.symbolic(scalar.capacity) * field.diff(self._time)
        needed = (
            (self.symbolic(scalar.stored).diff(self._time) if scalar.stored else storing)
            + int(scalar.advected) * sum(map(operator.mul, self._velocity, slopes))
            - sum(self._divergence(flux))
            - (supply - rate * field)
            - self.symbolic(
                terms.whole_source(case, replace(scalar, source=ZERO), self._spread, named)
            )
        )

        def datum(face: Face, condition: Condition) -> Any:
            if condition.kind in ("value", "inflow"):
                return field
            if condition.kind == "gradient":
                return self._outward(face, slopes)
            influx = self._outward(face, flux)
            if condition.kind == "flux":
                return influx
            return field + influx / self.symbolic(condition.transfer)

        boundary = self._boundary(scalar.boundary, datum)
        for face, given in boundary.items():
            if given.exact and given.kind == "inflow":
                boundary[face] = replace(given, extra=self.numeric(self._outward(face, flux)))
        return replace(
            scalar,
            source=self._completed(scalar.source, needed),
            initial=self._given[scalar.name],
            boundary=boundary,
        )

    def _boundary(
        self, boundary: dict[Face, Condition], datum: Callable[[Face, Condition], Any]
    ) -> dict[Face, Condition]:
        return {
            face: replace(given, datum=self.numeric(datum(face, given))) if given.exact else given
            for face, given in boundary.items()
        }
