"""Find the steps that pass through a thin region in which the policy acts.

A step is taken as straight, X(s) = X(0) + s (X(1) - X(0)), with time likewise. Interval bounds on
the policy's conditions clear most steps. For the rest, the roots in s of the conditions' switches
divide the step into pieces, and the policy is asked on each.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import substitute, switches, variable
from hjb._numerics import roots
from hjb._statements.own_policy import CONTINUE
from hjb._studies.simulate.experiment import Experiment

_SHARE = "#share"  # variables under names that no user can take


class Crossings:
    """Tells where the policy of an experiment may act, between two points."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._conditions = list(experiment.policy.conditions.values())
        self._names = (*experiment.process.names, "t")
        line = {n: variable(n) + variable(_SHARE) * variable(f"#{n}") for n in self._names}
        excesses = {
            switch.node - level: None
            for tree in self._conditions
            for switch in switches(tree)
            for level in switch.levels or ()
            if not switch.node.names.isdisjoint(self._names)
        }
        self._along = [substitute(excess, line) for excess in excesses]

    def possible(self, lo: Any, hi: Any, t: tuple[Any, Any], regime: NDArray) -> NDArray:
        """Tell in which boxes a condition may hold."""
        box = self.experiment.values(list(zip(lo, hi, strict=True)), t, regime)
        found = np.zeros(len(regime), bool)
        for tree in self._conditions:
            found |= tree.bound(box)[1] > 0
        return found

    def first(self, x: NDArray, move: NDArray, t: NDArray, h: NDArray, regime: NDArray) -> NDArray:
        """Return the share of each step after which the policy acts; 1 if it never does."""
        shares = np.ones(len(t))
        lo, hi = np.minimum(x, x + move), np.maximum(x, x + move)
        which = np.flatnonzero(self.possible(lo, hi, (t, t + h), regime))
        if not len(which):
            return shares
        x, move, t, h, regime = (part[..., which] for part in (x, move, t, h, regime))
        at = self.experiment.values(x, t, regime)
        at |= {f"#{name}": rise for name, rise in zip(self._names, (*move, h), strict=True)}
        found = [roots(tree, _SHARE, np.zeros(len(t)), 1.0, at) for tree in self._along]
        rows, s = (np.concatenate(part) for part in zip(*found, strict=True))
        order = np.lexsort((s, rows))
        rows, s = rows[order], s[order]
        pairs = np.flatnonzero(rows[1:] == rows[:-1])
        rows, s = np.append(rows, rows[pairs]), np.append(s, (s[pairs] + s[pairs + 1]) / 2)
        points = x[:, rows] + s * move[:, rows]
        values = self.experiment.values(points, t[rows] + s * h[rows], regime[rows])
        acts = self.experiment.policy.action(values) != CONTINUE
        np.minimum.at(shares, which[rows[acts]], s[acts])
        return shares
