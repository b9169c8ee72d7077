"""Notices a scalar that grows although nothing supplies it.

By the maximum principle, a scalar's peak rises no faster than its sources and wall fluxes feed it,
and without them it stays between its initial and wall values.
"""

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.observers.observer import Context, Frame, Observer
from parspec.physics.state import State
from parspec.physics.transport import Balance
from parspec.stepping.stepper import REVIEW_EVERY

#: Spectral fields overshoot a jump by a tenth, and on a far too coarse grid by a few times its
#: height. A scalar this many times further out than it had reason to be has run away.
_TOO_FAR = 5.0
#: The supply is known only at the nodes, so a peak may rise this much faster than it says.
_LENIENCE = 2.0
#: Cross diffusion obeys no such principle. It may move f_i by this times f_j λ_ij / λ_ii.
_CROSS_REACH = 20.0
#: In a scalar's scale, a smaller excess than this is a rounding or solver error.
_NOISE = 1e-6


class Runaway(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._model = model = context.model
        count = len(model.case.scalars)
        self._low, self._high = model.scales.low.copy(), model.scales.high.copy()
        #: For each scalar, how far beyond its data it had gone when it last had reason to.
        self._excused, self._was_unexplained = np.zeros(count), np.zeros(count, bool)
        self._is_supplied = [
            not e.source.formula.is_zero
            or bool(e.flux.keys() - e.transfer.keys())
            or any(
                c.changes for c in (*e.dirichlet.data.values(), *(value for _, value in e.outside))
            )
            for e in model.transport.equations
        ]

    def check(self, frame: Frame) -> None:
        """A scalar is suspect if it is well outside its range, and rising for no reason."""
        if frame.earlier and (frame.is_output or not frame.state.step % REVIEW_EVERY):
            self._check(frame.state, frame.earlier[0], frame.balance)

    def _check(self, new: State, before: State, balance: Balance) -> None:
        model, grid = self._model, self._model.grid
        walls = model.wall_extremes(new.time)
        self._low, self._high = np.fmin(self._low, walls[0]), np.fmax(self._high, walls[1])
        (low, high), earlier = grid.extremes(new.scalars), grid.extremes(before.scalars)
        beyond = np.maximum(np.maximum(high - self._high, self._low - low), 0)
        widths = self._high - self._low + _NOISE * np.maximum(abs(self._high), abs(self._low))
        self.is_suspect = False
        for i, terms in enumerate(balance.terms):
            allowed = widths[i] + sum(
                _CROSS_REACH
                * grid.largest(abs(cross / terms.diffusion[i]))
                * (widths + beyond * self._is_supplied + self._excused)[j]
                for j, cross in terms.diffusion.items()
                if j != i
            )
            sign = 1 if high[i] - self._high[i] >= beyond[i] else -1
            rise = (high - earlier[1] if sign > 0 else earlier[0] - low)[i] / new.step_size
            is_unexplained = beyond[i] > allowed and (
                not self._is_supplied[i] or rise > _LENIENCE * self._supply(new, balance, i, sign)
            )
            if self._is_supplied[i] and not (is_unexplained and self._was_unexplained[i]):
                self._excused[i] = beyond[i]
            self._was_unexplained[i] = is_unexplained
            self.is_suspect |= bool(is_unexplained)
            if beyond[i] > _TOO_FAR * max(allowed, self._excused[i]):
                peak = (high if sign > 0 else low)[i]
                raise SolverError(
                    f"{new.names[i]} runs away: it has reached {peak:.3g}, which its sources and "
                    f"its data, from {self._low[i]:.6g} to {self._high[i]:.6g}, cannot account for"
                )

    def _supply(self, new: State, balance: Balance, i: int, sign: int) -> float:
        """The fastest that sources and wall fluxes move scalar i up (or down) where it is high."""
        grid, terms = self._model.grid, balance.terms[i]
        supply: Array = np.zeros(grid.shape) + terms.source
        for j, reaction in terms.reaction.items():
            supply -= reaction * new.scalars[j]
        for face, flux in terms.flux.items():
            lost = terms.transfer.get(face, 0.0) * grid.on(face, new.scalars[i])
            grid.add_flux(face, flux - lost, supply)
        is_high = sign * new.scalars[i] >= np.mean(grid.extremes([sign * new.scalars[i]]))
        return max(grid.largest(np.where(is_high, sign * supply / terms.capacity, 0)), 0.0)
