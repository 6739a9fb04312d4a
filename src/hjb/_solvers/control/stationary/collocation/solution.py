"""Read values, derivatives, decisions and thresholds off the panels, with their errors."""

import functools

import numpy as np
from numpy.typing import NDArray

from hjb._results import Estimate
from hjb._solvers.control.solution import Points, Policy
from hjb._solvers.control.stationary.collocation.basis import SOLVING
from hjb._solvers.control.stationary.collocation.bounds import Bounds
from hjb._solvers.control.stationary.collocation.panels import Declined, Plan
from hjb._solvers.control.stationary.collocation.steering import Steering
from hjb._solvers.control.stationary.layout import Layout
from hjb._solvers.control.stationary.reading import SEARCH, OneStateSolution
from hjb._statements.requests import Settings

_CELLS = np.linspace(-1, 1, SOLVING.count + 1)[:-1]
_NUDGES = np.array([[0, 1, 1, -1, -1], [0, 1, -1, 1, -1], [0, -1, 1, 1, -1]], dtype=float)


class PanelSolution(OneStateSolution):
    """The solution for one state and no horizon, as piecewise polynomials."""

    def __init__(self, layout: Layout, settings: Settings, bounds: Bounds, scale: NDArray) -> None:
        super().__init__(layout.problem, settings, "collocation")
        self._panels, self._errors, self._scale = bounds.panels, bounds, scale
        self._core = layout.core
        self.window = {self._name: (float(layout.window[0]), float(layout.window[1]))}
        count = self._panels.first[1]
        nodes = self._panels.points(_CELLS, slice(count)).ravel()
        self.grid = {self._name: np.concatenate([nodes, self._panels.hi[count - 1 : count]])}

    @functools.cached_property
    def _plan(self) -> Plan:
        return self._errors.plan()

    def _trusts(self, at: Points) -> bool:
        x, (lo, hi), panels = at[self._name], self.window[self._name], self._panels
        if lo <= x.min() and x.max() <= hi:
            return True
        outside = (x < lo) | (x > hi)
        x, (k, _) = x[outside], panels.locate(x[outside], at["regime"][outside])
        share = np.where((x >= self._core[0]) & (x <= self._core[1]), 1e-3, self.settings.tol)
        sound = (self._errors.errors[0, k] <= share[:, None] * self._scale[k]).all(axis=1)
        return bool((sound & ~panels.spoilt[k] & (x >= panels.lo[k]) & (x <= panels.hi[k])).all())

    def _read(self, x: NDArray, regime: NDArray, order: int) -> tuple[NDArray, NDArray]:
        """Return a derivative of the signed value, and its error."""
        panels = self._panels
        k, t = panels.locate(x, regime)
        lo, hi, half = panels.lo[k], panels.hi[k], panels.half[k]
        x = np.minimum(np.maximum(x, lo), hi)
        matrix = SOLVING.matrix(t, order, ((x - lo) / half, (hi - x) / half))
        return np.vecdot(self._errors.forms[k], matrix.T) / half**order, self._errors.at(
            k, t, order
        )

    def _doubted(self, at: Points, order: int) -> tuple[NDArray, NDArray]:
        """Return `_read`, allowing for points that may lie on either side of a threshold."""
        x, panels = at[self._name], self._panels
        found, error = self._read(x, at["regime"], order)
        jets = self._errors.jets[order]
        for k, doubt in zip(panels.before, self._errors.threshold_errors, strict=True):
            near = (np.abs(x - panels.hi[k]) <= doubt) & (at["regime"] == panels.regime[k])
            error = error + near * abs(jets[k, -1] - jets[k + 1, 0])
        return found, error

    def _own_value(self, at: Points) -> Estimate:
        found, error = self._read(at[self._name], at["regime"], 0)
        return Estimate(self.problem.terms.sign * found + 0.0, error)

    def _own_derivative(self, at: Points, order: int) -> Estimate:
        found, error = self._doubted(at, order)
        return Estimate(self.problem.terms.sign * found + 0.0, error)

    def _anywhere(self, x: NDArray, regime: NDArray) -> NDArray:
        return self.problem.terms.sign * self._read(x, regime, 0)[0]

    def _knots(self) -> NDArray:
        return self._panels.edges

    @np.errstate(all="ignore")
    def _own_decision(self, name: str, at: Points) -> Estimate:
        """Return the best control, and how far the errors of the derivatives can move it."""
        x, regime = at[self._name], at["regime"]
        if not len(x):
            return Estimate(x, x)
        found, errors = np.array([self._doubted(at, order) for order in range(3)]).swapaxes(0, 1)
        jets = found[:, :, None] + errors[:, :, None] * _NUDGES[:, None]
        points = x[:, None].repeat(_NUDGES.shape[1], 1)
        try:
            steering = Steering(self.problem, points, regime, self._plan.control(points, regime))
            steering.improve(jets, True)
        except Declined:
            return self._solved_again(method="policy-iteration")._decision(name, at)
        choice, bounds = steering.choice, self._bounds(name, at)
        value, error = choice[:, 0], np.abs(choice - choice[:, :1]).max(axis=1)
        if bounds.choices is not None:
            return Estimate(value, error)
        # A decision of 0 is found no better than a small share of what it could be.
        nodes = self._errors.x
        inside = (nodes >= self._core[0]) & (nodes <= self._core[1]) & ~self._panels.spoilt[:, None]
        scale = np.abs(self._errors.steering.choice[inside]).max(initial=0.0)
        scale = np.minimum(scale, bounds.hi - bounds.lo)
        least = SEARCH * (np.abs(value) + 0.1 * scale)
        return Estimate(value, error + steering.bracket(jets, least[:, None])[:, 0])

    def _thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        panels, k = self._panels, self._panels.before
        own = panels.regime[k] == regime
        if action is not None:
            names = np.array(self.problem.terms.action_names)
            own &= names[panels.label[k] + panels.label[k + 1] - 1] == action
        return Estimate(panels.hi[k[own]], self._errors.threshold_errors[own])

    def _policy(self, at: Points) -> Policy:
        x, regime, plan = at[self._name], at["regime"], self._plan
        labels = np.zeros(len(x), dtype=int)
        for j, (edges, regions) in enumerate(zip(plan.thresholds, plan.labels, strict=True)):
            own = regime == j if len(plan.labels) > 1 else slice(None)
            sides = [regions[edges.searchsorted(x[own], side)] for side in ("left", "right")]
            labels[own] = np.maximum(*sides)
        names = self.problem.terms.decision_names
        decisions = {n: self._bounds(n, at).nearest(plan.control(x, regime)) for n in names}
        return Policy(labels - 1, decisions)
