"""Check the variational inequality: no action may gain on the one taken, beyond the errors."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.adapt.truncation import STATIONARY_SAFETY
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.methods.collocation.actions import PanelActions
from hjb._solvers.control.methods.collocation.bounds import Bounds
from hjb._solvers.control.methods.collocation.panels import CUT_PANELS, PanelPolicy

_TIE = 1e-9  # no refinement tells actions apart that differ by less, relative to their terms
_PLAIN = 1e-3  # a relative gain that is too large to be the error of a long, distant panel


class Complementarity:
    """The gains of the actions that are not taken, at the checking nodes.

    Values below `floor`, which has an entry for each regime, are negligible. Outside `zone`, two
    actions whose gains differ by less than the error need not be told apart.

    Attributes
    ----------
    labels : ndarray
        The best action at each node, as far as can be told.
    violated : bool
        Whether that is ever another than the one taken.
    undecided : ndarray
        The panels that must be more accurate before the rest is certain.
    """

    def __init__(
        self, bounds: Bounds, acting: PanelActions, floor: NDArray, zone: tuple[float, float]
    ) -> None:
        self._bounds, self._acting, panels, x = bounds, acting, bounds.panels, bounds.x
        self.labels = panels.label[:, None].repeat(x.shape[1], 1)
        self.undecided, self.violated = np.zeros(len(x), bool), False
        self._clear = np.zeros(x.shape, bool) | ~panels.near_cut[:, None]
        negligible = np.abs(bounds.jets[0]) + bounds.errors[0] < floor[panels.regime, None]
        # A value of exactly 0 is a payoff, not a tail that has decayed, so it is checked.
        negligible &= (bounds.largest[0] > 0)[:, None]
        self._clear &= ~negligible
        wanted = self._clear & (x >= zone[0]) & (x <= zone[1])
        # The gain vanishes at a threshold, and may do so at an end.
        wanted[[*panels.before, *(np.array(panels.first[1:]) - 1)], -3:] = False
        wanted[[*(panels.before + 1), *panels.first[:-1]], :3] = False
        far = (x < zone[0]) | (x > zone[1])
        tied = suspect = False
        for label, rows, gain, uncertainty, size, source in self._gains():
            wins = (gain > uncertainty) & ~panels.near_cut[rows, None] & ~negligible[rows]
            if wins.any():
                self.violated = True
                self.labels[rows] = np.where(wins, label, self.labels[rows])
            peak = (gain[:, 1:-1] >= gain[:, 2:]) & (gain[:, 1:-1] >= gain[:, :-2])
            # The top of a peak may lie between the nodes.
            uncertainty[:, 1:-1] += np.where(
                peak, np.fmin(np.abs(np.diff(gain, 2)), size[:, 1:-1]) / 4, 0
            )
            close = ~(gain < -uncertainty) & ~wins
            self._clear[rows] &= ~close
            felt = gain > np.maximum(floor[panels.regime[rows], None], _PLAIN * size)
            suspect |= bool((felt & far[rows]).any())
            close &= wanted[rows]
            if close.any():
                tied |= bool((close & ~(uncertainty > _TIE * size)).any())
                self.undecided[rows[close.any(axis=1)]] = True
                self.undecided[source[close]] = self.undecided[bounds.source[rows][close]] = True
        if not self.violated:
            if tied:
                raise Declined("two actions are equally good")
            if suspect:
                raise Declined("another action may be best far away")
            self._check_edges()

    def _gains(self) -> Iterator[tuple[int, NDArray, NDArray, NDArray, NDArray, NDArray]]:
        """Yield labels, the panels where they are open, and gains there.

        With each gain come its error, the size of its terms, and the panel that it draws on.
        """
        bounds, acting, panels = self._bounds, self._acting, self._bounds.panels
        jets, errors = bounds.jets, bounds.errors
        if panels.acts:
            (rows,) = panels.label.nonzero()
            _, r, b, a = map(np.abs, bounds.chooser.terms)
            size = bounds.chooser.size(jets)
            uncertainty = r * errors[0] + b * errors[1] + a * errors[2] + 1e-14 * size
            problem = bounds.chooser.problem
            uncertainty = uncertainty[rows] + bounds.interpolation_error(
                problem.terms.running, rows
            )
            yield (
                CONTINUE,
                rows,
                bounds.hamiltonian[rows],
                uncertainty,
                size[rows],
                bounds.source[rows],
            )
        for label, action in acting.actions.items():
            open_ = panels.label != label
            if getattr(action, "regime", None) is not None:
                open_ &= panels.regime == action.regime
            (rows,) = open_.nonzero()
            if not len(rows):
                continue
            x, regime, source = bounds.x[rows], panels.regime[rows, None], bounds.source[rows]
            unseen = bounds.interpolation_error(acting.payoff(label), rows)
            if acting.pushes(label):
                slope, way = acting.slope(label, x, regime)
                gain, size = way * (jets[1, rows] - slope), np.abs(slope) + np.abs(jets[1, rows])
                speed = np.abs(next(iter(action.direction.values())).evaluate(acting.at(x, regime)))
                uncertainty = errors[1, rows] + unseen / speed
            else:
                landing = acting.landing(label, panels, x, regime)
                worth = landing.worth(bounds.forms)
                gain = worth - jets[0, rows]
                size = np.abs(jets[0, rows]) + np.where(worth > -np.inf, np.abs(worth), 0.0)
                uncertainty = errors[0, rows] + bounds.inherited(landing) + unseen
                source = np.where(landing.inside, landing.panel, source)
            if not (gain < np.inf).all():
                raise Declined("an action's payoff is not a number")
            yield label, rows, gain, uncertainty + 1e-14 * size, size, source

    def _check_edges(self) -> None:
        """Decline where an action's worth jumps or has a convex kink, or an end would beat it."""
        bounds, panels = self._bounds, self._bounds.panels
        jets, errors = bounds.jets, bounds.errors
        same = (panels.label[1:] == panels.label[:-1]) & (panels.regime[1:] == panels.regime[:-1])
        (k,) = (same & (panels.label[1:] > 0) & panels.fixed[panels.left[1:]]).nonzero()
        if len(k):
            apart = bounds.x[k + 1, 0] - bounds.x[k, -1]
            uncertainty = errors[:2, k, -1] + errors[:2, k + 1, 0]
            uncertainty += (
                2 * apart * np.maximum(np.abs(jets[1:, k, -1]), np.abs(jets[1:, k + 1, 0]))
            )
            jumps = jets[:2, k + 1, 0] - jets[:2, k, -1]
            if (np.abs(jumps[0]) > uncertainty[0]).any() or (jumps[1] > uncertainty[1]).any():
                raise Declined("an action is taken across a kink")
        for j, conditions in enumerate(panels.conditions):
            for side, condition in zip((-1, 1), conditions, strict=True):
                panel, node = panels.first[j + (side > 0)] - (side > 0), -(side > 0)
                if panels.label[panel] == CONTINUE or not condition.known:
                    continue
                order = int(condition.slope)
                own = jets[order, panel, node] if order else bounds.forms[panel, -node]
                uncertainty = errors[order, panel, node] + 1e-7 * abs(own)
                if condition.cut:
                    inner = np.clip(
                        panel - side * CUT_PANELS, panels.first[j], panels.first[j + 1] - 1
                    )
                    uncertainty += STATIONARY_SAFETY * abs(own - jets[order, inner, node])
                if (side if order else 1) * (condition.data - own) > uncertainty:
                    raise Declined("an end is worth more than the action beside it")

    def amend(self, policy: PanelPolicy, core: tuple[float, float]) -> None:
        """Give `policy` the best actions. Where none can be told, the last one known goes on."""
        panels = self._bounds.panels
        for j, (start, stop) in enumerate(pairwise(panels.first)):
            x = self._bounds.x[start:stop]
            clear = self._clear[start:stop] | ((x >= core[0]) & (x <= core[1]))
            x, labels = x[clear], self.labels[start:stop][clear]
            if len(x):
                (changes,) = (labels[1:] != labels[:-1]).nonzero()
                # One improvement makes the region of an action too large, and often ends it on a
                # kink. So each threshold starts a few nodes inside that region.
                into = np.where(labels[changes + 1] > labels[changes], 2, -1)
                policy.thresholds[j] = np.sort(x[np.clip(changes + into, 0, len(x) - 1)])
                policy.labels[j] = labels[[*changes, -1]]
