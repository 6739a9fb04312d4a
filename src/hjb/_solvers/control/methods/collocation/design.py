"""Lay out panels for a policy: short where its solutions change fast, and geometric far away.

With frozen coefficients the solutions are exp(z x), where ``a z**2 + b z - r = 0``. The larger
root in size limits a panel's width, and the gap between the roots is the rate at which the effect
of distant data decays. The edges equidistribute the integral of the first.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.adapt.one_state import survey
from hjb._solvers.control.adapt.one_state.layout import Layout
from hjb._solvers.control.adapt.one_state.tails import DEEPEST
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.methods.collocation import start
from hjb._solvers.control.methods.collocation.actions import PanelActions
from hjb._solvers.control.methods.collocation.control import PanelControl, Terms
from hjb._solvers.control.methods.collocation.panels import (
    MOST_PANELS,
    EndCondition,
    PanelPolicy,
    Panels,
)

_CELLS = 4.5  # cells of a grid's far field that one panel replaces
_TAIL_FOLDS = 8.0  # e-folds to a panel in a tail, which `folds` gives for a tolerance of 1e-4
_ZONE = 100.0  # core lengths, within which the best action must be known for certain
_ACROSS = np.linspace(0, 1, 17)


def folds(tol: float) -> float:
    """Return over how many e-folds a panel follows an exponential to within `tol`."""
    return min(8.0 * (tol / 1e-4) ** (1 / 19), 8.0)


def rates(terms: Terms) -> tuple[NDArray, NDArray]:
    """Return how fast solutions can change, and how fast distant data cease to matter."""
    _, r, b, a = terms
    fade = np.sqrt(b * b + 4 * np.abs(a * r)) / a
    return (np.abs(b) / a + fade) / 2, fade


class Designer:
    """Makes the panels of one problem.

    Attributes
    ----------
    reach : float
        How far out the cuts are, as in `Layout`.
    zone : (float, float)
        The range in which the best action must be known, however close the next best is.
    """

    def __init__(self, layout: Layout, acting: PanelActions, tol: float) -> None:
        self.layout, self._acting, self._tol = layout, acting, tol
        self._problem, self._state = layout.problem, layout.problem.process.states[0]
        self._regimes = np.arange(self._problem.process.regime_count)
        self.reach = max(1e6, layout.reach)
        self.zone = layout.ends
        self._near = list(layout.singular)

    def _chooser(self, x: NDArray, policy: PanelPolicy) -> PanelControl:
        x = x[None].repeat(len(self._regimes), 0)
        choices = policy.control(x, self._regimes) if policy.x else None
        return PanelControl(self._problem, x, self._regimes, choices)

    def _noise_dies_at(self, k: int, policy: PanelPolicy) -> bool:
        """Return whether the noise dies at a finite end, so that the panels must stop short."""
        layout = self.layout
        if layout.singular[k] or not (self._state.volatility.uses - {"regime"}):
            return layout.singular[k]
        if not policy.x and self._state.name not in self._state.volatility.uses:
            return False
        x = layout.ends[k] + (1 - 2 * k) * np.array([0, 1e-2 * layout.span])
        diffusion = self._chooser(x, policy).terms[3] + 0 * x
        if not (diffusion[..., 0] <= 1e-9 * diffusion[..., 1]).any():
            return False
        if self._state.name not in self._state.volatility.uses:
            raise Declined("the control stops the noise at an end")
        if layout.inner[k] != layout.ends[k]:
            return True
        if any(labels[-k] == CONTINUE for labels in policy.labels):
            raise Declined("the value is wanted at an end where the noise dies")
        return False

    def _axis(self, policy: PanelPolicy) -> tuple[NDArray, NDArray]:
        """Return samples from cut to cut, and the widest panels that suit the data there."""
        layout, core, zone = self.layout, list(self.layout.core), list(self.layout.ends)
        outside: list[tuple[NDArray, NDArray]] = []
        for k, (side, end) in enumerate(zip((-1, 1), layout.ends, strict=True)):
            self._near[k] = math.isfinite(end) and self._noise_dies_at(k, policy)
            if self._near[k]:
                room = layout.inner[k] - end
                core[k], zone[k] = layout.inner[k], end + room / _ZONE
                x, spacing = survey.near_field(self._problem, end, room, self.reach)
            elif math.isinf(end):
                zone[k] = core[k] + side * _ZONE * layout.span
                x, spacing = survey.far_field(
                    self._problem, core[k], side * layout.span, self.reach
                )
            else:
                x = spacing = np.empty(0)
            outside.append((x[1:][::side], _CELLS * spacing[1:][::side]))
        self.zone = zone[0], zone[1]
        inside = core[0] + (core[1] - core[0]) * _ACROSS
        inside[-1] = core[1]
        for k in (0, 1):
            if self._near[k]:
                first, last = (abs(point - layout.ends[k]) for point in core)
                graded = layout.ends[k] + (1 - 2 * k) * np.geomspace(first, last, 24)[1:-1]
                inside = np.union1d(inside, graded)
        x = np.concatenate([outside[0][0], inside, outside[1][0]])
        self._inside = len(outside[0][0]), len(outside[0][0]) + len(inside) - 1
        widths = np.full(len(inside), layout.span / 2)
        return x, np.concatenate([outside[0][1], widths, outside[1][1]])

    def _guess(self, chooser: PanelControl) -> None:
        """Choose the controls that suit a value that runs from one end's to the other's.

        Without a discount, a poor policy has a nearly constant value. Its derivatives are then
        rounding, and policy iteration cannot improve on it.
        """
        ends, terms = (self._state.lower, self._state.upper), self._problem.terms
        if chooser.control and terms.discount.is_zero and all(e.kind == "value" for e in ends):
            way = np.sign(self._data(1, chooser) - self._data(0, chooser))[:, None]
            endless = math.isinf(self._state.hi) - math.isinf(self._state.lo)
            start.steer_toward(chooser, way, endless / self.layout.length)

    def _data(self, k: int, chooser: PanelControl) -> NDArray:
        """Return what an end gives, in every regime."""
        data = (self._state.lower, self._state.upper)[k].data
        assert data is not None
        at = {self._state.name: chooser.x[0, -k], "regime": self._regimes, "t": np.float64(0)}
        return self._problem.terms.sign * data.evaluate(at) + np.zeros(len(self._regimes))

    def _end_conditions(
        self, k: int, chooser: PanelControl, policy: PanelPolicy
    ) -> list[EndCondition]:
        end = (self._state.lower, self._state.upper)[k]
        cut = self._near[k] or math.isinf(self.layout.ends[k])
        if end.data is not None:
            return [
                EndCondition(data, end.kind == "slope", cut)
                for data in self._data(k, chooser).tolist()
            ]
        if cut:
            # Any data of the right order will do, since their effect is part of the error.
            f, r = (np.broadcast_to(t, chooser.x.shape)[:, -k] for t in chooser.terms[:2])
            return [
                EndCondition(rest, False, True, False)
                for rest in np.where(r < 0, -f / r, 0).tolist()
            ]
        return [
            self._held(k, j, chooser.x[0, [-k]])
            if labels[-k] == CONTINUE
            else EndCondition(-np.inf)
            for j, labels in enumerate(policy.labels)
        ]

    def _held(self, k: int, regime: int, x: NDArray) -> EndCondition:
        """Return the end at which the cheapest singular control keeps the noise inside."""
        inward, slopes = 1 - 2 * k, []
        for label, action in self._acting.actions.items():
            if self._acting.pushes(label) and action.regime in (None, regime):
                slope, way = self._acting.slope(label, x, np.array([regime]))
                slopes += [inward * float(slope[0])] if way[0] == inward else []
        if not slopes:
            raise Declined("an end binds the controls")
        return EndCondition(inward * min(slopes), slope=True)

    def _measure(self, x: NDArray, widths: NDArray, terms: Terms, policy: PanelPolicy) -> NDArray:
        """Return, in every regime, how many panels are needed up to each sample."""
        cells = x[1:] - x[:-1]
        both = np.empty((2, len(self._regimes), len(x)))
        both[0], both[1] = rates(terms)
        rate, fade = np.fmin(np.maximum(both[..., 1:], both[..., :-1]) * cells, 1e6)
        if self._state.name in self._state.volatility.uses:
            # Where the noise would vanish, solutions are singular.
            rate = np.maximum(rate, np.fmin(3.5 * np.abs(np.diff(np.log(terms[3]))), 30))
        if self._acting.actions:
            own = np.array(
                [
                    k[t.searchsorted(x)]
                    for t, k in zip(policy.thresholds, policy.labels, strict=True)
                ]
            )
            own = np.minimum(own[:, 1:], own[:, :-1])
            rate, fade = rate * (own == CONTINUE), fade * (own == CONTINUE)
            # In its region an impulse copies the value at its landing, which may be in any regime.
            moving = own > self._acting.first_impulse
            rate += moving * 1.3 * rate.max(axis=0)
            fade += moving * fade.max(axis=0)
        # Resolve each tail until what lies beyond has faded enough.
        depth = fade.cumsum(axis=1)
        lo, hi = self._inside
        depth = np.maximum(
            depth - fade - depth[:, hi - 1, None], (depth - fade)[:, lo, None] - depth
        )
        wanted = -math.log(DEEPEST if self._acting.actions else self._tol) + 8
        share = np.minimum(np.maximum(wanted - depth, 0) / (fade + 1e-300), 1.0)
        share[:, lo:hi] = 1.0
        counts = rate * share / np.where(depth > 2, _TAIL_FOLDS, folds(self._tol))
        counts = np.maximum(counts, 2 * cells / (widths[1:] + widths[:-1]))
        measure = np.zeros(both.shape[1:])
        counts.cumsum(axis=1, out=measure[:, 1:])
        if not measure[:, -1].sum() < MOST_PANELS:
            raise Declined("the noise is too weak for panels")
        return measure

    def panels(self, policy: PanelPolicy) -> Panels:
        """Return panels for `policy`. If that has no controls yet, it is given some."""
        layout = self.layout
        layout.set_core([point for own in policy.thresholds for point in own.tolist()])
        x, widths = self._axis(policy)
        chooser = self._chooser(x, policy)
        if not policy.x:
            self._guess(chooser)
            policy.x, policy.choices = list(chooser.x), list(chooser.choice)
        measure = self._measure(x, widths, chooser.terms, policy)
        kinks = [kink for kink in layout.kinks.tolist() if x[0] < kink < x[-1]]
        edges, fixed, labels, regimes = [], [], [], []
        for j, (thresholds, own) in enumerate(zip(policy.thresholds, policy.labels, strict=True)):
            marks = [x[0], *sorted(kinks + thresholds.tolist()), x[-1]]
            levels = np.interp(marks, x, measure[j]).tolist()
            targets: list[float] = []
            places = []
            for lo, hi in pairwise(levels):
                count = max(1, math.ceil(hi - lo - 0.05))
                places.append(len(targets))
                targets += [lo + (hi - lo) * i / count for i in range(count)]
            places.append(len(targets))
            edges.append(np.interp([*targets, 0.0], measure[j], x))
            edges[j][places] = marks
            fixed.append(np.zeros(len(edges[j]), bool))
            fixed[j][places] = [mark not in thresholds for mark in marks]
            labels.append(own[thresholds.searchsorted(edges[j][:-1], "right")])
            regimes += [j] * len(targets)
        conditions = list(
            zip(
                self._end_conditions(0, chooser, policy),
                self._end_conditions(1, chooser, policy),
                strict=True,
            )
        )
        return Panels(
            np.concatenate(edges),
            np.array(regimes),
            np.concatenate(labels),
            np.concatenate(fixed),
            conditions,
        )

    def divide(self, lo: float, hi: float, count: int) -> NDArray:
        """Return the inner edges of `count` parts, which widen away from the core."""
        layout, share = self.layout, np.arange(1, count) / count
        poles = [end for end, near in zip(layout.ends, self._near, strict=True) if near]
        if lo >= layout.core[1]:
            poles.append(layout.core[0])
        if hi <= layout.core[0]:
            poles.append(layout.core[1])
        if not poles:
            return lo + (hi - lo) * share
        pole = min(poles, key=lambda point: abs(point - lo))
        return pole + (lo - pole) * ((hi - pole) / (lo - pole)) ** share
