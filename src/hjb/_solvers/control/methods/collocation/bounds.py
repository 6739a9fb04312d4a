"""Bound the error of a solution, from its residual at points where it was not collocated.

The error e solves ``-r e + b e' + a e'' = -residual``, the policy's own equation. That is solved to
a higher degree inside each panel, and the equations of the edges carry it to the other panels.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.adapt.truncation import STATIONARY_SAFETY
from hjb._solvers.control.methods.collocation.actions import Landing, PanelActions
from hjb._solvers.control.methods.collocation.basis import CHECKING, SOLVING
from hjb._solvers.control.methods.collocation.control import NOW, PanelControl, Terms
from hjb._solvers.control.methods.collocation.newton import derivatives, misfits
from hjb._solvers.control.methods.collocation.panels import CUT_PANELS, PanelPolicy, Panels
from hjb._solvers.control.methods.collocation.system import Chain, needed_diffusion, respond

_MARGIN = 3.0  # the factor of safety on an error that is computed from a residual
_JETS = SOLVING.matrices(CHECKING.nodes)[:3]
_INSIDE = 1 - np.abs(CHECKING.nodes)
_POSITIONS = np.arange(float(CHECKING.count))
_LAST_TERMS = CHECKING.series[:, -4:].copy()
_DENSE = np.linspace(-1, 1, 321)[1::2]
_TO_DENSE = CHECKING.through(_DENSE)
#: Relative, of the value and its two derivatives.
_ROUNDING = np.array([1e-14, 1e-14, 1e-13])[:, None]


class Bounds:
    """The solution at the checking nodes of every panel, with its errors.

    Attributes
    ----------
    jets, errors : ndarray
        The value and two derivatives, by order, panel and node; and their errors.
    source : ndarray
        For each node, the panel from which an action takes its value, or else its own.
    threshold_errors : ndarray
    """

    def __init__(
        self, panels: Panels, acting: PanelActions, chain: Chain, chooser: PanelControl
    ) -> None:
        self.panels, self._acting, self.forms = panels, acting, chain.forms
        self.chooser, self.x = chooser, chooser.x
        self.jets = derivatives(self.forms, _JETS, panels.half)
        self._before = chooser.terms
        self._gain = chooser.improve(self.jets, True)
        self.hamiltonian = chooser.hamiltonian(self.jets)
        self.largest = np.abs(self.jets).max(axis=2)
        self.source = np.arange(len(panels.half))[:, None].repeat(CHECKING.count, 1)

        #: For each order and panel, the error that is made there.
        self.local = _ROUNDING * self.largest[0] / panels.half ** np.arange(3.0)[:, None]
        self.local += _ROUNDING * self.largest
        modes, self._lower, self._upper = self._continuing()
        self._modes = modes
        self._chain, self._inverse = chain, chain.inverse()
        self._cuts = self._cut_loads(chain.values)
        load = chain.gather(self._lower, self._upper) + self._cuts
        self.errors = self.local[:, :, None].repeat(CHECKING.count, 2)
        regions = [(run, self._own_errors(label, run)) for label, run in acting.regions(panels)]
        if len(k := panels.before):
            order, misfit, bend = misfits(panels, acting, self.forms)
            # The true misfit may exceed the computed one by the errors on both sides.
            rough = np.abs(misfit) + self.errors[order, k, -1] + self.errors[order, k + 1, 0]
            own = panels.right[k]
            self._misplaced = rough**2 / np.abs(bend) * np.where(order == 1, 1.0, chain.scale[own])
            load[own] += self._misplaced
            for edge, there, _ in chain.lands:
                load[edge] += self.local[0, there]
        self.at_edges = self._inverse @ load

        free = panels.free
        near_edge = (self.local[1] * panels.half)[free, None] * _INSIDE
        self.errors[0, free] = np.minimum(self.errors[0, free], near_edge)
        self.errors[0] += 1e-14 * np.abs(self.jets[0])
        self.errors[:, free] += (
            modes[:, :, 0] * self.at_edges[panels.left[free], None]
            + modes[:, :, 1] * self.at_edges[panels.right[free], None]
        )
        for run, landing in regions:
            self._inherit(run, landing)
        self.threshold_errors = np.empty(0)
        if len(panels.before):
            self.threshold_errors = self._thresholds(order, np.abs(misfit), np.abs(bend))
        if not np.isfinite(self.errors.sum()):
            raise Declined("the error has no bound")

    def policy(self) -> PanelPolicy:
        """Return the policy."""
        return self.panels.policy(self.x, self.chooser.choice)

    def interpolation_error(
        self, coefficient: Coefficient, rows: NDArray | slice
    ) -> NDArray | float:
        """Return for each of the panels `rows` how far a coefficient strays between the nodes."""
        problem, panels = self.chooser.problem, self.panels
        name = problem.process.names[0]
        if name not in coefficient.uses:
            return 0.0
        middle = self.chooser.choice[rows, CHECKING.count // 2, None]
        at = self.chooser.arguments({"regime": panels.regime[rows, None], "t": NOW}, middle)
        seen, dense = (
            coefficient.evaluate({**at, name: x}) + 0 * x
            for x in (self.x[rows], panels.points(_DENSE, rows))
        )
        gap = np.abs(dense - seen @ _TO_DENSE) - 1e-14 * np.abs(seen).max(1, keepdims=True)
        # A control that suits the middle of a panel need not be allowed all over it.
        return np.fmax.reduce(gap, axis=1, keepdims=True, initial=0.0)

    def _continuing(self) -> tuple[NDArray, NDArray, NDArray]:
        """Add the errors made inside the panels of continuing.

        Return how the two edges of each are felt in it, and the errors of its slope there.
        """
        panels, free, chooser = self.panels, self.panels.free, self.chooser
        half, residual = panels.half[free, None], self.hamiltonian[free]
        f, r, b, a = _rows(chooser.terms, free)
        diffusion = np.maximum(a, needed_diffusion((f, r, b, a), half))
        #: The panels of continuing that are too long to follow the true solutions.
        self.unresolved = (diffusion > a).any(axis=1)
        #: What a wider search than the iteration's has gained, as for `Chain.far_change`.
        self.gained = np.zeros(len(half))
        # The last Chebyshev terms of the residual are unresolved, so they count with one sign.
        rough = np.abs(residual / diffusion @ _LAST_TERMS).max(axis=1, keepdims=True) * diffusion
        rough = rough + self.unresolved[:, None] * np.abs(residual)
        if chooser.control:
            # A gain adds gain / a to V'', so it is divided by the smaller of the two diffusions.
            old = _rows(self._before, free)
            least = np.minimum(diffusion, np.maximum(old[3], needed_diffusion(old, half)))
            gain = np.abs(self._gain[free]) / least
            rough += gain * (diffusion - least) + chooser.slack(self.jets)[free]
            self.gained = gain @ CHECKING.weights * half[:, 0] * ~self.unresolved
        terms, state = chooser.problem.terms, chooser.problem.process.states[0]
        for order, c in enumerate((terms.running, terms.discount, state.drift, state.volatility)):
            if state.name in c.uses:
                factor = np.abs(self.jets[order - 1, free]) if order else 1.0
                rough += (
                    self.interpolation_error(c, free)
                    * factor
                    * (np.sqrt(2 * a) if order == 3 else 1.0)
                )
        forms = respond(CHECKING, (f, r, b, a), diffusion, half, [residual, rough])
        flat = forms.swapaxes(1, 2).reshape(-1, CHECKING.count + 2)
        modes = derivatives(flat, CHECKING.own, half.repeat(4)).reshape(3, -1, 4, CHECKING.count)
        # A negative discount can make solutions change sign inside a panel, unseen at its edges.
        if r.max() > 0 and modes[0, :, :2].min() < -1e-3:
            raise Declined("a negative discount outweighs the chance of an end")
        modes = np.abs(modes)
        made = _MARGIN * (modes[:, :, 2] + modes[:, :, 3])
        rounding = 0.1 * self.local[1, free]
        self.local[:, free] += made.max(axis=2)
        return modes, made[1, :, 0] + rounding, made[1, :, -1] + rounding

    def _cut_loads(self, values: NDArray) -> NDArray:
        """Return loads as large as the whole change of the value over the panels beside a cut."""
        load = np.zeros(len(values))
        for j, conditions in enumerate(self.panels.conditions):
            own = self.panels.own_edges(j)
            for step, condition in zip((1, -1), conditions, strict=True):
                if condition.cut:
                    v, limit = (
                        values[own][::step][: CUT_PANELS + 1],
                        0.0 if condition.slope else condition.data,
                    )
                    uncertainty = np.abs(v - limit) + (0.0 if condition.known else abs(limit))
                    uncertainty[0] = uncertainty.max()
                    sought = self.chooser.control and condition.known and not condition.slope
                    if sought and limit > v[-1] and limit - v[-1] > np.ptp(values[own]) / 100:
                        raise Declined("the policy keeps away from a better limit")
                    load[own][::step][: CUT_PANELS + 1] += STATIONARY_SAFETY * uncertainty
        return load

    def at(self, panel: NDArray, t: NDArray, order: int | slice = 0) -> NDArray:
        """Return the error of a derivative at reference positions in some panels."""
        return interpolated(self.errors[order], panel, t)

    def parts(self) -> dict[str, NDArray]:
        """Return what the cuts and rounding add to the value's error, by panel and node."""
        panels, free, at_edges = self.panels, self.panels.free, self._inverse @ self._cuts
        cuts = np.zeros(self.x.shape)
        for side, edges in enumerate((panels.left, panels.right)):
            cuts[free] += self._modes[0, :, side] * at_edges[edges[free], None]
        return {"truncation": cuts, "rounding": _ROUNDING[0] * np.abs(self.jets[0])}

    def inherited(self, landing: Landing, order: int | slice = 0) -> NDArray | float:
        """Return the error that an action takes over from where it lands."""
        return landing.inside * self.at(landing.panel, landing.t, order)

    def _missed(self, gap: NDArray, run: slice) -> NDArray:
        """Return the largest value and derivatives of what the panels miss at the nodes."""
        jets = derivatives(gap @ CHECKING.fit, CHECKING.own, self.panels.half[run])
        return _MARGIN * np.abs(jets).max(axis=2, keepdims=True)

    def _own_errors(self, label: int, run: slice) -> Landing | None:
        """Add what the panels miss of an action. Return where it lands, unless it pushes."""
        acting, x, regime = self._acting, self.x[run], self.panels.regime[run, None]
        if not acting.pushes(label):
            landing = acting.landing(label, self.panels, x, regime)
            self.errors[:, run] += self._missed(landing.worth(self.forms) - self.jets[0, run], run)
            self.errors[0, run] += _MARGIN * self.interpolation_error(acting.payoff(label), run)
            return landing
        slope, _ = acting.slope(label, x, regime)
        missed = self._missed(slope - self.jets[1, run], run)[:2]
        push = acting.actions[label]
        for c in (push.payoff, *push.direction.values()):
            if np.any(unseen := self.interpolation_error(c, run)):
                size = np.abs(c.evaluate(acting.at(x, regime))) + unseen + 1e-300
                missed[0] += unseen * (np.abs(slope) / size).max(1, keepdims=True)
        self.errors[1:, run] += missed
        step = -1 if acting.barrier(self.panels, run) == run.stop else 1
        gathered = (2 * self.panels.half[run] * missed[0, :, 0])[::step].cumsum()[::step]
        self.errors[0, run] += gathered[:, None]
        return None

    def _inherit(self, run: slice, landing: Landing | None) -> None:
        """Add the errors that an action takes over from its barrier, or from where it lands."""
        panels = self.panels
        if landing is None:
            self.source[run] = beside = self._acting.barrier(panels, run)
            self.errors[0, run] += self.errors[0, beside, 0 if beside == run.stop else -1]
        elif landing.inside.any():
            y = panels.lo[landing.panel] + panels.half[landing.panel] * (landing.t + 1)
            slopes = np.diff(y) / np.diff(self.x[run])
            stretch, bend = np.abs(slopes).max(1, keepdims=True), np.ptp(slopes, 1, keepdims=True)
            there = np.asarray(self.inherited(landing, slice(None)))
            there[2] = there[2] * stretch**2 + there[1] * bend / panels.half[run, None]
            there[1] *= stretch
            self.errors[:, run] += there
            self.source[run] = np.where(landing.inside, landing.panel, self.source[run])

    def _thresholds(self, order: NDArray, misfit: NDArray, bend: NDArray) -> NDArray:
        """Return their errors, and allow for the misfits in the panels on both sides."""
        k = self.panels.before
        uncertainties = self.errors[order, k, -1] + self.errors[order, k + 1, 0]
        found = (_MARGIN * misfit + uncertainties) / bend + 1e-14 * np.abs(self.panels.hi[k])
        for panel, node in ((k, slice(-2, None)), (k + 1, slice(2))):
            self.errors[order, panel, node] += _MARGIN * misfit[:, None]
        return found

    def error_sources(self, allowed: NDArray) -> tuple[NDArray, bool]:
        """Return the panels that cause more than is `allowed` at the edges, and if a cut does."""
        panels, scale = self.panels, self._chain.scale
        (edges,) = np.nonzero(allowed < self.at_edges)
        felt = self._inverse[edges] / allowed[edges, None]
        left, right = panels.left[panels.free], panels.right[panels.free]
        shares = felt[:, left] * (scale[left] * self._lower)
        shares += felt[:, right] * (scale[right] * self._upper)
        shares_of_error = np.zeros(len(panels.half))
        shares_of_error[panels.free] = shares.max(axis=0, initial=0.0)
        if len(before := panels.before):
            acting = before + (panels.label[before + 1] > 0)
            share = felt[:, panels.right[before]].max(axis=0, initial=0.0) * self._misplaced
            np.add.at(shares_of_error, acting, share)
        for edge, k, _ in self._chain.lands:
            shares_of_error[k] += felt[:, edge].max(initial=0.0) * self.local[0, k]
        return shares_of_error > 0.1, bool((felt @ self._cuts > 0.3).any())


def interpolated(values: NDArray, panel: NDArray, t: NDArray) -> NDArray:
    """Interpolate `values` (..., panel, checking node) linearly, at reference positions `t`."""
    position = np.interp(t, CHECKING.nodes, _POSITIONS)
    node = np.minimum(position.astype(int), CHECKING.count - 2)
    below, above = values[..., panel, node], values[..., panel, node + 1]
    return below + (position - node) * (above - below)


def _rows(terms: Terms, rows: NDArray | slice) -> Terms:
    f, r, b, a = (term[rows] if term.ndim else term for term in terms)
    return f, r, b, a
