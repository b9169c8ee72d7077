"""The heat and solute equations. For each scalar f_i:

capacity_i ∂t f_i + u·∇f_i − Σ_j ∇·(λ_ij ∇f_j) = source_i
"""

from collections.abc import Sequence

from parspec.case.expression import Array, Formula, Value
from parspec.case.schema import Case, Face
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator
from parspec.physics import posedness
from parspec.physics.sampling import Coefficients, Key, Prescribed, Sampler


class Transport:
    def __init__(self, case: Case, grid: Grid) -> None:
        self._grid, self.names = grid, case.scalar_names
        self.rows = range(len(self.names))
        self.prescribed = []
        formulas: dict[Key, Formula] = {}
        for i, scalar in enumerate(case.scalars):
            formulas["capacity", i], formulas["source", i] = scalar.capacity, scalar.source
            for name, coefficient in scalar.diffusion.items():
                formulas["diffusion", i, self.names.index(name)] = coefficient
            values, where = {}, dict[Face, Formula]()
            for face, condition in scalar.boundary.items():
                if condition.kind == "value":
                    values[face] = condition.datum
                    where |= {face: condition.where} if condition.where else {}
                elif condition.kind == "transfer":
                    formulas["transfer", i, face] = condition.transfer
                    formulas["ambient", i, face] = condition.datum
                elif condition.kind == "gradient" or not condition.datum.is_zero:
                    formulas[condition.kind, i, face] = condition.datum
            self.prescribed.append(Prescribed(grid, values, where))
        self.fixed = [prescribed.fixed for prescribed in self.prescribed]
        self.sampler = Sampler(grid, formulas, self.names)
        self._kinds = [{f: c.kind for f, c in scalar.boundary.items()} for scalar in case.scalars]
        # A prescribed gradient fixes only part of the flux. Where data do not give the other
        # scalar's gradient, its part is left in the operator.
        self._leaks = frozenset(
            (i, 1 - i, face)
            for kind, i, face, *_ in (key for key in formulas if key[0] == "gradient")
            if ("diffusion", i, 1 - i) in formulas
            and self._kinds[1 - i][face] in ("value", "transfer")
        )

    def boundary_values(self, time: float) -> list[Array]:
        return [prescribed.values(time) for prescribed in self.prescribed]

    def impose(self, time: float, scalars: Array) -> None:
        for fixed, field, values in zip(
            self.fixed, scalars, self.boundary_values(time), strict=True
        ):
            fixed.put(field, values)

    def coefficients(self, time: float, scalars: Array, check: bool = True) -> Coefficients:
        """The equations are linear in each of these. All boundary data become a `flux`."""
        values = self.sampler(time, scalars)
        if check and self.sampler.changing:
            requirements = posedness.all_finite(
                {k: values[k] for k in self.sampler.changing}, self.names
            )
            requirements += posedness.transport_requirements(values, self.names)
            posedness.enforce(self._grid, time, requirements)
        for key in self.sampler.variables:
            if key[0] == "ambient":  # flux = h (ambient − f), whose second term is the operator's
                values["flux", *key[1:]] = values["transfer", *key[1:]] * values[key]
            elif key[0] == "gradient":
                values["flux", *key[1:]] = self._gradient_flux(values, *key[1:])
        return values

    def _gradient_flux(self, values: Coefficients, i: int, face: Face) -> Value:
        """λ_ii ∂f_i/∂n + λ_ij ∂f_j/∂n, as far as the data give it."""

        def diffusion(row: int, column: int) -> Value:
            return self._grid.on(face, values.get(("diffusion", row, column), 0.0))

        j, gradient = 1 - i, values["gradient", i, face]
        flux = diffusion(i, i) * gradient
        if ("diffusion", i, j) not in values or (i, j, face) in self._leaks:
            return flux
        if self._kinds[j][face] == "gradient":
            return flux + diffusion(i, j) * values["gradient", j, face]
        other = (values.get(("flux", j, face), 0.0) - diffusion(j, i) * gradient) / diffusion(j, j)
        return flux + diffusion(i, j) * other

    def operator(self, values: Coefficients, rate: float, advection: Advection | None) -> Operator:
        """The terms in the unknown fields, where ∂t f = rate · f − past."""
        dimension = self._grid.dimension
        return Operator(
            self._grid,
            self.fixed,
            mass=[rate * values["capacity", i] if rate else 0.0 for i in self.rows],
            diffusion={k[1:]: [v] * dimension for k, v in values.items() if k[0] == "diffusion"},
            advection=advection,
            transfer={key[1:]: value for key, value in values.items() if key[0] == "transfer"},
            leaks=self._leaks,
        )

    def load(self, values: Coefficients, past: Sequence[tuple[float, Array]], out: Array) -> Array:
        """The known terms: capacity · past + source, and the fluxes through the boundary.

        `past` is a sum of weights times earlier fields.
        """
        for i in self.rows:
            stored = [(weight * values["capacity", i], fields[i]) for weight, fields in past]
            combine(out[i], [*stored, (1.0, values.get(("source", i), 0.0))])
        for key, flux in values.items():
            if key[0] == "flux":
                self._grid.add_flux(key[2], flux, out[key[1]])
        return out
