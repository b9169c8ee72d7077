"""Wells with a bore, which has one head h, and one value b of each scalar f.

The rock round a bore takes  q = K (h − p)  from it, in a unit volume. K is the horizontal mobility
times the well's Gaussian, and times the factor with which the flow beyond the Gaussian is that
round a bore of the real radius and skin. With the well's rate Q, and the storage V of its casing,

    V ∂t h + ∫ q = Q,        ∫ max(−q, 0) (b − f) + max(Q, 0) (b − injected) = 0

These give h and b from the fields, and they are the well's readings. The rock's equations then see
a bore as a source that follows readings.
"""

import math
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.schema import Case, Source, Well
from parspec.case.wells import REACH, gaussian, profile
from parspec.errors import InputError
from parspec.formulas.expression import ZERO, Formula, call, substituted, times
from parspec.formulas.stacks import Stack
from parspec.formulas.step_time import identity
from parspec.grid.grid import Grid
from parspec.parallel.collective import agreed, total
from parspec.physics.coefficient import Coefficient, tabulated
from parspec.physics.rock import Rock
from parspec.physics.scales import ROUNDING
from parspec.physics.well_posedness import IllPosed

if TYPE_CHECKING:
    from parspec.physics.wells import Wells

#: A node belongs to one bore alone. None may lose more than this part of its Gaussian by that.
_MOST_SHARED = 0.01
#: A flow below this part of K p is a rounding error. The bore then has the mean of the rock round
#: it.
_STAGNANT = 1e-12
_ITERATIONS = 80
#: An update of more than this part of the readings is halved while it makes the heads worse.
_FAR = 1e-6
_HEAD = "#head"


@cache
def _strength(resistance: float) -> float:
    """The γ for which  ∇²φ = 2 γ exp(−r²) φ  has  φ ∝ log r + resistance  far out."""
    from scipy.integrate import solve_ivp  # slow to import
    from scipy.optimize import brentq

    def excess(logarithm: float) -> float:
        def slopes(s: float, own: Array) -> list[float]:
            return [own[1], 2 * math.exp(logarithm + 2 * s - math.exp(2 * s)) * own[0]]

        ends = math.log(1e-6), math.log(REACH)
        value, slope = solve_ivp(
            slopes, ends, [1, 0], "DOP853", first_step=1, rtol=1e-9, atol=1e-14
        ).y[:, -1]
        return float(value / slope - ends[1] - resistance)

    return math.exp(brentq(excess, -math.log(max(resistance, 0) + 10), 5, xtol=1e-10))


class Casings(NamedTuple):
    """V ∂t h = rates · (h − heads). An infinite rate holds the head."""

    rates: Array
    heads: Array


class _Balance(NamedTuple):
    """Of all bores, at some readings."""

    misses: Array
    #: By all the readings.
    slopes: Array
    #: By equation of a bore and by field, at the nodes: the slopes by that field.
    local: dict[tuple[int, int], Array]
    #: V ∂t h
    filling: Array


class Bores:
    def __init__(self, case: Case, grid: Grid, rock: Rock, wells: "Wells") -> None:
        self._grid, self._names, self._wells = grid, case.scalar_names, wells
        self.numbers = np.array([k for k, well in enumerate(case.wells) if well.bore])
        self._each = each = [case.wells[k] for k in self.numbers]
        count, width = len(each), len(self._names) + 1
        #: The places of their readings among all, indexed [bore, field].
        self.places = (len(case.output.probes) + self.numbers[:, None]) * width + np.arange(width)
        self.volumes = np.array([well.bore.storage for well in each if well.bore])
        self.casings = Casings(np.zeros(count), np.zeros(count))
        self._find_nodes(case)
        self._mobility = Coefficient(grid, _mobility(case, rock), "the mobility", self._names)
        carried = [[well.carried.get(name, ZERO) for name in self._names] for well in each]
        data = [own for well, row in zip(each, carried, strict=True) for own in (*row, well.rate)]
        #: What each injects, and then its rate.
        self.data = Stack(list(map(wells.mean, data)), wells.inputs)
        self.changes = any(well.rate.variables for well in each) or bool(self.volumes.any())
        labels = np.zeros(grid.shape, int) if rock.regions.is_whole else rock.regions.labels
        touched = np.zeros((count, rock.regions.count))
        touched[self._owners, labels.ravel()[self._nodes]] = 1
        self._touches = total(grid.comm, touched) > 0
        self._holds = np.array([any(n.startswith("p_") for n in w.rate.variables) for w in each])
        self._last: tuple[object, Array, _Balance] | None = None

    def _find_nodes(self, case: Case) -> None:
        grid, (nodes, owners, shapes) = self._grid, self._wells.shapes()
        own = np.flatnonzero(np.isin(owners, self.numbers) & (shapes > 0))
        nodes, owners, sizes = nodes[own], np.searchsorted(self.numbers, owners[own]), shapes[own]
        weights = np.broadcast_to(grid.weights, grid.shape).ravel()[nodes]
        places = [np.broadcast_to(x, grid.shape).ravel()[nodes] for x in grid.position]
        for b, well in enumerate(self._each):
            at = {name: x[owners == b] for name, x in zip(AXES, places, strict=False)}
            sizes[owners == b] = _exchange(well, case)(at)
        order = np.lexsort((-sizes, nodes))
        is_first = np.zeros(len(nodes), bool)
        is_first[order] = np.diff(nodes[order], prepend=-1) > 0
        parts = [np.bincount(owners, sizes * weights * k, len(self._each)) for k in (1, ~is_first)]
        whole, lost = total(grid.comm, parts)
        for b in np.flatnonzero(~(lost < _MOST_SHARED * whole)):
            raise InputError(
                f"wells.{self._each[b].name} has a bore, but its Gaussian overlaps that of another "
                "bore, or misses every node. Give it a smaller radius, and use domain.edges = "
                '"auto"'
            )
        self._wells.leave_out(own[~is_first])
        self._nodes, self._owners = nodes[is_first], owners[is_first]
        self._sizes, self._weights = sizes[is_first], (sizes * weights)[is_first]

    def source(self) -> Source:
        """All bores, as the rock sees them."""
        grid, wells, sizes = self._grid, self._wells, np.zeros(self._grid.shape)
        sizes.ravel()[self._nodes] = self._sizes
        shapes = wells.field(1.0 * np.isin(np.arange(wells.count), self.numbers))
        inverse = tabulated(grid, "bores", np.divide(1, shapes, out=0 * shapes, where=shapes > 0))

        def within(field: str) -> Formula:
            readings = [ZERO] * wells.count
            for k, well in zip(self.numbers, self._each, strict=True):
                readings[k] = Formula(f"{field}_{well.name}")
            return wells.spread(readings) * inverse

        head, exchange = within("p"), tabulated(grid, "bores", sizes)
        near = call("where", np.where, exchange, head, Formula("p"))
        mobility = substituted(self._mobility.formula, lambda n: near if n == _HEAD else Formula(n))
        values = {name: within(name) for name in self._names}
        return Source("bores", exchange * mobility * (near - Formula("p")), values, {}, None)

    def floating(self, alone: Array) -> Array:
        """The regions whose level nothing holds, given those for which that is so without bores."""
        is_held = self._holds
        for _ in self._each:
            alone = alone & ~self._touches[is_held].any(axis=0)
            is_held = (self._touches & ~alone).any(axis=1)
        alone = alone & ~self._touches[is_held].any(axis=0)
        for b in np.flatnonzero((self._touches & alone).sum(axis=1) > 1):
            raise IllPosed(
                f"wells.{self._each[b].name} joins layers that are all closed, so nothing holds "
                "the level of the pressure. Prescribe p on a face of one"
            )
        return alone

    def step(self, past: list[tuple[float, list[float]]]) -> None:
        """For a step from states with those weights and heads."""
        rate = math.fsum(weight for weight, _ in past)
        heads = sum(weight / rate * np.array(own) for weight, own in past)
        self.casings = Casings(rate * self.volumes, np.asarray(heads))

    def hold(self, heads: list[float]) -> None:
        """Those that have a casing stay at these."""
        self.casings = Casings(np.where(self.volumes > 0, np.inf, 0.0), np.array(heads))

    def _conductances(self, time: float, fields: list[Array], heads: Array) -> dict[str, Value]:
        """At the nodes, for their volumes. Its slopes have the names of their fields."""
        own, grid = self._mobility, self._grid
        named: dict[str, Value] = dict(zip([*self._names, "p"], fields, strict=True))
        if _HEAD in own.follows:
            named[_HEAD] = around = fields[-1].copy()
            around.ravel()[self._nodes] = heads
        values = {"": own.at(time, named)}
        for name in filter(own.varies_with, named):
            size = partial(grid.largest, abs(named[name]))
            values[name] = own.slope_at(time, named, name, size)
        return {
            name: self._weights
            * (v if isinstance(v, float) else np.broadcast_to(v, grid.shape).flat[self._nodes])
            for name, v in values.items()
        }

    def _balance(self, time: float, fields: list[Array], readings: Array, means: Array) -> _Balance:
        (count, width), owners, places = self.places.shape, self._owners, self.places
        *scalars, pressure = (field.ravel()[self._nodes] for field in fields)
        own, last = readings[places], width - 1
        heads, conductances = own[owners, last], self._conductances(time, fields, own[owners, last])
        drop, conductance = heads - pressure, conductances[""]
        flows = conductance * drop
        by_head = conductance + conductances.get(_HEAD, 0.0) * drop
        local = {(last, last): conductances.get("p", 0.0) * drop - conductance}
        local |= {
            (last, j): conductances[n] * drop
            for j, n in enumerate(self._names)
            if n in conductances
        }
        inflows, parts = np.maximum(-flows, 0), [flows, by_head]
        parts += [inflows, _STAGNANT * conductance * (abs(heads) + abs(pressure))]
        for i, field in enumerate(scalars):
            excess = (own[owners, i] - field) * (flows < 0)
            local |= {(i, j): -excess * local[last, j] for j in range(width) if (last, j) in local}
            local[i, i] = local.get((i, i), 0.0) - inflows
            parts += [-flows * excess, -by_head * excess]
        sums = total(self._grid.comm, [np.bincount(owners, part, count) for part in parts])
        data = self.data(time, readings).reshape(count, width)
        rates, injecting = data[:, last], np.maximum(data[:, last], 0)
        stagnant, lacks = sums[3] + np.finfo(float).tiny ** 0.5, own[:, :last] - data[:, :last]

        misses, slopes = np.empty((count, width)), np.zeros((count, width, len(readings)))
        bores, fields_of = np.arange(count)[:, None], np.arange(last)
        if self.data.variables - {"t"}:
            rows, columns, values = self.data.partials(time, readings)
            np.subtract.at(slopes.reshape(count * width, -1), (rows, columns), values)
            slopes[:, :last] *= injecting[:, None, None]
            slopes[:, :last] -= (lacks * (rates > 0)[:, None])[:, :, None] * slopes[:, last:]
        misses[:, :last] = sums[4::2].T + injecting[:, None] * lacks
        misses[:, :last] += stagnant[:, None] * (own - means[places])[:, :last]
        slopes[bores, fields_of, places[:, :last]] += (sums[2] + injecting + stagnant)[:, None]
        slopes[bores, fields_of, places[:, last:]] += sums[5::2].T
        is_free = np.isfinite(self.casings.rates)
        storing = np.where(is_free, self.casings.rates, 1.0)
        misses[:, last] = storing * (own[:, last] - self.casings.heads) + is_free * (
            sums[0] - rates
        )
        slopes[:, last] *= is_free[:, None]
        slopes[bores[:, 0], last, places[:, last]] += storing + is_free * sums[1]
        local |= {key: value * is_free[owners] for key, value in local.items() if key[0] == last}
        return _Balance(misses.ravel(), slopes.reshape(count * width, -1), local, rates - sums[0])

    def _solved(self, time: float, fields: list[Array], means: Array) -> tuple[Array, _Balance]:
        """By Newton's method, from the `means` over their Gaussians."""
        key = identity(time), means.tobytes(), np.array(self.casings).tobytes()
        if not (self._last and self._last[0] == key):
            readings, places, heads = means.copy(), self.places.ravel(), self.places[:, -1]
            readings[heads] = np.where(self.casings.rates > 0, self.casings.heads, means[heads])
            change, before = np.zeros(len(places)), math.inf
            for _ in range(_ITERATIONS):
                balance = self._balance(time, fields, readings, means)
                miss = agreed(
                    self._grid.comm, abs(balance.misses.reshape(len(heads), -1)[:, -1]).sum()
                )
                if miss > before and np.any(abs(change) > _FAR * abs(readings[places])):
                    readings[places] -= (change := change / 2)  # as past a kink of the rate
                    continue
                before = miss
                matrix = balance.slopes[:, places]
                if not (np.isfinite(matrix).all() and matrix.diagonal().all()):
                    readings[places] = np.nan
                    break
                change = agreed(self._grid.comm, np.linalg.solve(matrix, -balance.misses))
                readings[places] += change
                sizes = (abs(readings) + abs(means))[self.places].max(axis=0)
                if not np.any(abs(change).reshape(self.places.shape) > ROUNDING**0.7 * sizes):
                    break
            else:
                readings[places] = np.nan
            self._last = key, readings, balance
        return self._last[1:]

    def readings(self, time: float, fields: list[Array], means: Array) -> Array:
        """All readings, from the scalars and the pressure. A bore that has no head gives NaN."""
        return self._solved(time, fields, means)[0]

    def filling(self, time: float, fields: list[Array], means: Array) -> Array:
        """The rate at which fluid goes into each casing."""
        return self._solved(time, fields, means)[1].filling * (self.volumes > 0)

    def slopes(self, time: float, fields: list[Array], means: Array) -> Any:
        """Of their readings by this rank's values of those fields, as a sparse matrix."""
        from scipy import sparse  # slow to import

        balance, places, size = self._solved(time, fields, means)[1], self.places, self._grid.size
        width, entries = places.shape[1], list[tuple[Array, Array, Array]]()
        for (i, j), values in balance.local.items():
            entries.append((values, self._owners * width + i, self._nodes + j * size))
        for k in np.setdiff1d(np.flatnonzero(balance.slopes.any(axis=0)), places):
            nodes, weights = self._wells.sampler(k // width)
            for row in np.flatnonzero(balance.slopes[:, k]):
                columns = nodes + k % width * size
                entries.append((balance.slopes[row, k] * weights, 0 * nodes + row, columns))
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        direct = sparse.csr_matrix((values, indices), (places.size, width * size))
        return sparse.csr_matrix(-np.linalg.inv(balance.slopes[:, places.ravel()])) @ direct


def _exchange(well: Well, case: Case) -> Formula:
    """K for a unit mobility, as a formula of the real coordinates."""
    assert well.bore
    axes = range(case.domain.dimension)
    whole = (
        gaussian(well, case.domain)
        if case.domain.map
        else times(*(profile(well, case.domain, a) for a in axes))
    )
    strength = _strength(math.log(well.radius / well.bore.radius) + well.bore.skin)
    has_screen = well.extent[-1][0] < well.extent[-1][1]
    return whole * (2 * strength / well.radius**2 / (1 + has_screen))


def _mobility(case: Case, rock: Rock) -> Formula:
    """The horizontal one: the mean of those at the bore's head and at the rock's. That is exact for
    a water table, and lets the flow rise however far the head falls.
    """
    alpha = {place: own.formula for place, own in rock.alpha.items()}
    if case.domain.axisymmetric:
        drag = alpha[0, 0]
    else:
        across = alpha.get((0, 1), ZERO)
        drag = call("sqrt", np.sqrt, alpha[0, 0] * alpha[1, 1] - across * across)
    if "p" not in drag.variables:
        return 1 / drag
    return 0.5 / drag + 0.5 / substituted(
        drag, lambda name: Formula(_HEAD if name == "p" else name)
    )
