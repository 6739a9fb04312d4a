"""The panels of all regimes in one list, each with the action that is taken on it."""

import functools
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.adapt.goal import Declined
from hjb._solvers.control.discrete.actions import CONTINUE

MOST_PANELS = 240
#: The panels beside a cut that its artificial data disturb, and that are not read.
CUT_PANELS = 3


class EndCondition(NamedTuple):
    """One end of a regime's panels, where the value or its `slope` is `data`.

    At a `cut` the panels stop short of the domain; `known` tells a given limit from a guess.
    """

    data: float
    slope: bool = False
    cut: bool = False
    known: bool = True


@dataclass
class PanelPolicy:
    """A policy. For each regime: its thresholds, the labels between them, and the control at `x`.

    Without `x`, no control has been chosen yet.
    """

    thresholds: list[NDArray]
    labels: list[NDArray]
    x: list[NDArray] = field(default_factory=list)
    choices: list[NDArray] = field(default_factory=list)

    def control(self, x: NDArray, regime: NDArray) -> NDArray:
        """Return the control at `x`, whose first axis goes with `regime`."""
        found = np.interp(x, self.x[0], self.choices[0])
        for j in range(1, len(self.x)):
            found[regime == j] = np.interp(x[regime == j], self.x[j], self.choices[j])
        return found


class Panels:
    """Panels in order of regime and position.

    Parameters
    ----------
    edges : ndarray
        Of one regime after another, so panel k begins at edge ``k + regime[k]``.
    regime, label : ndarray
        Of each panel.
    fixed : ndarray
        The edges on an end or a kink of the data, which stay when thresholds move.
    conditions : list of (EndCondition, EndCondition)
    """

    def __init__(
        self,
        edges: NDArray,
        regime: NDArray,
        label: NDArray,
        fixed: NDArray,
        conditions: list[tuple[EndCondition, EndCondition]],
    ) -> None:
        if len(regime) > MOST_PANELS:
            raise Declined("too many panels")
        self.regime, self.label, self.fixed, self.conditions = regime, label, fixed, conditions
        self.left = np.arange(len(regime)) + regime
        self.right = self.left + 1
        #: The first panel of each regime, and then the number of panels.
        self.first = regime.searchsorted(np.arange(len(conditions) + 1)).tolist()
        self.acts = bool(label.any())
        #: The panels of continuing, and those that end at a threshold.
        self.free: Any = np.flatnonzero(label == CONTINUE) if self.acts else slice(None)
        self.before = np.empty(0, int)
        if self.acts:
            self.before = np.flatnonzero((label[1:] != label[:-1]) & (regime[1:] == regime[:-1]))
        self._place(edges)

    def _place(self, edges: NDArray) -> None:
        self.edges, self.lo, self.hi = edges, edges[self.left], edges[self.right]
        self.half = (self.hi - self.lo) / 2
        if not (self.half > 1e-9 * np.abs(self.hi)).all():
            raise Declined("a panel is too short")

    def own_edges(self, regime: int) -> slice:
        """Return the edges of one regime."""
        return slice(self.first[regime] + regime, self.first[regime + 1] + regime + 1)

    @functools.cached_property
    def near_cut(self) -> NDArray:
        """The panels beside a cut."""
        near_cut = np.zeros(len(self.regime), bool)
        for j, (lower, upper) in enumerate(self.conditions):
            own = near_cut[self.first[j] : self.first[j + 1]]
            own[:CUT_PANELS] = lower.cut
            own[-CUT_PANELS:] |= upper.cut
        return near_cut

    def points(self, t: NDArray, which: Any = slice(None)) -> NDArray:
        """Return the positions of the reference points `t`, with a row for each panel."""
        return self.lo[which, None] + self.half[which, None] * (t + 1)

    def locate(self, x: NDArray, regime: NDArray) -> tuple[NDArray, NDArray]:
        """Return the panel of each point, and its reference position there."""
        if len(self.conditions) == 1:
            k = self.lo[1:].searchsorted(x, "right")
        else:
            k = np.empty(x.shape, int)
            for j, (start, stop) in enumerate(pairwise(self.first)):
                own = regime == j
                k[own] = start + self.lo[start + 1 : stop].searchsorted(x[own], "right")
        return k, np.minimum(np.maximum((x - self.lo[k]) / self.half[k] - 1, -1.0), 1.0)

    def room(self) -> tuple[NDArray, NDArray]:
        """Return the signed distances from each threshold to the next one, end or kink."""
        own = self.right[self.before]
        anchors = self.fixed.copy()
        anchors[own] = True
        marks = np.flatnonzero(anchors)
        at, positions = marks.searchsorted(own), self.edges[marks]
        return positions[at - 1] - positions[at], positions[at + 1] - positions[at]

    def move(self, steps: NDArray) -> None:
        """Move the thresholds, and stretch the panels between them to suit."""
        edges, shift, anchors = self.edges.copy(), np.zeros(len(self.edges)), self.fixed.copy()
        shift[self.right[self.before]], anchors[self.right[self.before]] = steps, True
        for j in set(self.regime[self.before].tolist()):
            own = self.own_edges(j)
            marks = anchors[own]
            edges[own] += np.interp(edges[own], edges[own][marks], shift[own][marks])
        self._place(edges)

    def divided(self, inner: dict[int, NDArray]) -> "Panels":
        """Return these panels, with further edges inside some of them."""
        parents = np.concatenate([np.full(len(new), k) for k, new in inner.items()])
        at = self.right[parents]
        counts = 1 + np.bincount(parents, minlength=len(self.regime))
        return Panels(
            np.insert(self.edges, at, np.concatenate(list(inner.values()))),
            self.regime.repeat(counts),
            self.label.repeat(counts),
            np.insert(self.fixed, at, False),
            self.conditions,
        )

    def policy(self, x: NDArray, choice: NDArray) -> PanelPolicy:
        """Return the policy, given the control at points `x` of every panel."""
        policy = PanelPolicy([], [])
        for j, (start, stop) in enumerate(pairwise(self.first)):
            before = self.before[self.regime[self.before] == j]
            policy.thresholds.append(self.hi[before])
            policy.labels.append(self.label[[*before, stop - 1]])
            policy.x.append(x[start:stop].ravel())
            policy.choices.append(choice[start:stop].ravel())
        return policy
