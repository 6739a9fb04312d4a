"""Read values, derivatives, decisions and thresholds off the panels, with their errors."""

import functools

import numpy as np
from numpy.typing import NDArray

from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Parts, Policy
from hjb._solvers.control.adapt.goal import Declined, Goal
from hjb._solvers.control.adapt.one_state.approximation import SEARCH, OneStateApproximation
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.equation.data import decision_range
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.methods.collocation.basis import SOLVING
from hjb._solvers.control.methods.collocation.bounds import Bounds, interpolated
from hjb._solvers.control.methods.collocation.control import PanelControl
from hjb._solvers.control.methods.collocation.panels import PanelPolicy

_CELLS = np.linspace(-1, 1, SOLVING.count + 1)[:-1]
_ERROR_SIGNS = np.array([[0, 1, 1, -1, -1], [0, 1, -1, 1, -1], [0, -1, 1, 1, -1]], dtype=float)


class PanelApproximation(OneStateApproximation):
    """The solution for one state and no horizon, as piecewise polynomials."""

    def __init__(self, goal: Goal, layout: Layout, bounds: Bounds, scale: NDArray) -> None:
        super().__init__(goal, "collocation", layout.window, layout.span)
        self._panels, self._errors, self._scale = bounds.panels, bounds, scale
        self._core = layout.core
        count = self._panels.first[1]
        nodes = self._panels.points(_CELLS, slice(count)).ravel()
        self.grid = {self._name: np.concatenate([nodes, self._panels.hi[count - 1 : count]])}

    @functools.cached_property
    def _policy(self) -> PanelPolicy:
        return self._errors.policy()

    def start(self) -> PanelPolicy | None:
        """Return the policy, which spares a nearby solve the coarse grid that finds regions."""
        return self._policy if self.problem.terms.action_names else None

    def unserved(self, at: Points) -> NDArray:
        """Return the points outside the window where the error is large, or a cut is near."""
        x, (lo, hi), panels = at[self._name], self.window[self._name], self._panels
        outside = (x < lo) | (x > hi)
        if not outside.any():
            return outside
        x, (k, _) = x[outside], panels.locate(x[outside], at["regime"][outside])
        share = np.where((x >= self._core[0]) & (x <= self._core[1]), 1e-3, self.settings.tol)
        sound = (self._errors.errors[0, k] <= share[:, None] * self._scale[k]).all(axis=1)
        sound &= ~panels.near_cut[k] & (x >= panels.lo[k]) & (x <= panels.hi[k])
        outside[outside] = ~sound
        return outside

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

    def _with_threshold_errors(self, at: Points, order: int) -> tuple[NDArray, NDArray]:
        """Return `_read`, allowing for points that may lie on either side of a threshold."""
        x, panels = at[self._name], self._panels
        found, error = self._read(x, at["regime"], order)
        jets = self._errors.jets[order]
        for k, uncertainty in zip(panels.before, self._errors.threshold_errors, strict=True):
            near = (np.abs(x - panels.hi[k]) <= uncertainty) & (at["regime"] == panels.regime[k])
            error = error + near * abs(jets[k, -1] - jets[k + 1, 0])
        return found, error

    def value(self, at: Points) -> Estimate:
        """Return the value."""
        found, error = self._read(at[self._name], at["regime"], 0)
        return Estimate(self.problem.terms.sign * found + 0.0, error)

    def error_parts(self, at: Points) -> Parts:
        """Return the parts of the value's error. The residual holds what the iteration has left."""
        k, t = self._panels.locate(at[self._name], at["regime"])
        return {name: interpolated(part, k, t) for name, part in self._errors.parts().items()}

    def derivative(self, at: Points, axis: int, order: int) -> Estimate:
        """Return a derivative of the value."""
        found, error = self._with_threshold_errors(at, order)
        return Estimate(self.problem.terms.sign * found + 0.0, error)

    def _anywhere(self, x: NDArray, regime: NDArray) -> NDArray:
        return self.problem.terms.sign * self._read(x, regime, 0)[0]

    def _knots(self) -> NDArray:
        return self._panels.edges

    @np.errstate(all="ignore")
    def decision(self, at: Points, name: str) -> Estimate:
        """Return the best control, and how far the errors of the derivatives can move it."""
        x, regime = at[self._name], at["regime"]
        if not len(x):
            return Estimate(x, x)
        found, errors = np.array(
            [self._with_threshold_errors(at, order) for order in range(3)]
        ).swapaxes(0, 1)
        jets = found[:, :, None] + errors[:, :, None] * _ERROR_SIGNS[:, None]
        points = x[:, None].repeat(_ERROR_SIGNS.shape[1], 1)
        try:
            chooser = PanelControl(
                self.problem, points, regime, self._policy.control(points, regime)
            )
            chooser.improve(jets, True)
        except Declined:
            return self.goal.again(method="policy-iteration").read("decision", at, name)
        choice, bounds = chooser.choice, decision_range(self.problem, name, at)
        value, error = choice[:, 0], np.abs(choice - choice[:, :1]).max(axis=1)
        if bounds.choices is not None:
            return Estimate(value, error)
        # A decision of 0 is found no better than a small share of what it could be.
        nodes = self._errors.x
        inside = (
            (nodes >= self._core[0]) & (nodes <= self._core[1]) & ~self._panels.near_cut[:, None]
        )
        scale = np.abs(self._errors.chooser.choice[inside]).max(initial=0.0)
        scale = np.minimum(scale, bounds.hi - bounds.lo)
        least = SEARCH * (np.abs(value) + 0.1 * scale)
        return Estimate(value, error + chooser.bracket(jets, least[:, None])[:, 0])

    def thresholds(self, regime: int, t: float, action: str | None) -> Estimate:
        """Return where continuing gives way to an action, or back."""
        panels, k = self._panels, self._panels.before
        own = panels.regime[k] == regime
        if action is not None:
            names = np.array(self.problem.terms.action_names)
            own &= names[panels.label[k] + panels.label[k + 1] - 1] == action
        return Estimate(panels.hi[k[own]], self._errors.threshold_errors[own])

    def policy(self, at: Points) -> Policy:
        """Return the policy without errors."""
        x, regime, policy = at[self._name], at["regime"], self._policy
        labels = np.zeros(len(x), dtype=int)
        for j, (edges, regions) in enumerate(zip(policy.thresholds, policy.labels, strict=True)):
            own = regime == j if len(policy.labels) > 1 else slice(None)
            sides = [regions[edges.searchsorted(x[own], side)] for side in ("left", "right")]
            labels[own] = np.maximum(*sides)
        names = self.problem.terms.decision_names
        decisions = {
            n: decision_range(self.problem, n, at).nearest(policy.control(x, regime)) for n in names
        }
        return Policy(labels - 1, decisions)
