"""Advance a batch of paths through time, each by its own step.

A step proposes a move, carries it out against the walls, and then applies what happens in no time:
exits, events, the policy's actions, and the payoff at the horizon.
"""

import numpy as np
from numpy.typing import NDArray

from hjb._studies.simulate.corridors import Resolution
from hjb._studies.simulate.crossings import Crossings
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.events import Events
from hjb._studies.simulate.forcing import Branches, Forcing
from hjb._studies.simulate.motion import NO_EXIT, Motion
from hjb._studies.simulate.paths import ESCAPED, FINISHED, RUNNING, Observer, Paths, unobserved
from hjb._studies.simulate.proposal import Proposal, Proposer
from hjb._studies.simulate.regions import HOLD, Box, Line, thresholds_move
from hjb._studies.simulate.setting import Setting

OVERHEAD = 1500
"""What one step of a batch costs besides its paths, counted in steps of one path."""

_INFINITY = 1e100  # lengths from the start; the square of a position is then still a number


class Engine:
    """Simulates one experiment from one start, at one fineness.

    Attributes
    ----------
    exact : bool
        Whether the steps have no bias.
    random : bool
        Whether two paths can differ.
    work : float
        Steps of single paths taken so far.
    largest_sample : float
        The most that one step could have been paid, where the running payoff is sampled.
    """

    def __init__(
        self,
        setting: Setting,
        fineness: float,
        forcing: Forcing | None = None,
        observe: Observer = unobserved,
    ) -> None:
        self.setting, self.fineness, self.observe = setting, fineness, observe
        self.experiment, self.start, features = setting.experiment, setting.start, setting.features
        self.regions, self.scales = setting.regions(fineness), setting.scales
        line = isinstance(self.regions, Line)
        self._forcing = forcing
        dynamics = Dynamics(self.experiment, forcing.factors) if forcing else setting.dynamics
        resolution = Resolution(dynamics, features, self.scales.local, fineness)
        self.dynamics = dynamics = resolution.dynamics
        thin = features.thin_actions and (not line or thresholds_move(self.experiment.policy))
        self._crossings = Crossings(self.experiment) if thin else None
        self._proposer = Proposer(
            resolution, self.regions, self._crossings, self.scales, self.start.t, fineness
        )
        stride = fineness * self.scales.length
        self.events = Events(dynamics, self.regions, stride, observe)
        # The cells of a line stand for a stretch of time, so at a date the policy itself is asked.
        self._at_an_instant = Events(dynamics, Box(dynamics, self.regions.marks), stride, observe)
        self._holds = isinstance(self.regions, Line) and self.regions.holds
        self.exact = self._proposer.exact
        chance = dynamics.noisy or dynamics.events or self._holds or features.running_moves
        self.random = bool(chance or self.start.regimes.max() < 1)
        self.work = self.largest_sample = 0.0

    def begin(
        self, count: int, rng: np.random.Generator, odds: NDArray, x: NDArray | None = None
    ) -> Paths:
        """Return new paths, in regimes drawn by these `odds`, after whatever happens at once.

        They begin at the start, or else at the points `x`.
        """
        paths, everyone = Paths.begin(self.start, count, rng, odds), np.arange(count)
        paths.x = paths.x if x is None else x
        self.observe(paths, everyone, "")
        self.events.cross_ends(paths, everyone, paths.x.copy(), "The start")
        self._act(paths, everyone)
        return paths

    def step(self, paths: Paths, end: float | NDArray, rng: np.random.Generator) -> Branches | None:
        """Give each path one step, which ends by the time `end`. Return what forcing made."""
        self.work += len(paths) + OVERHEAD
        marks = self.regions.marks
        until = np.minimum(
            end, marks[marks.searchsorted(paths.t, "right") if marks[1:].size else 0]
        )
        if self._holds:
            self._choose_sides(paths, rng)
        remaining = until - paths.t
        step = self._proposer.propose(paths, until, rng)
        crossed = self._stop_in_thin_regions(paths, step)
        motion = Motion(self.dynamics, paths, step, rng)
        if self.setting.features.running_moves:
            self.largest_sample = max(self.largest_sample, motion.sample_running())
        motion.run(self.observe)
        on_mark = ~motion.arrived & (step.duration >= remaining)
        paths.t = np.where(on_mark, until, np.minimum(paths.t, until))
        self._end_at_infinity(paths)
        if self.observe is not unobserved:
            self.observe(paths, np.arange(len(paths)), "")
        if len(leaving := np.flatnonzero(motion.exits != NO_EXIT)):
            self.events.leave(paths, leaving, motion.exits[leaving])
        if self.experiment.surfaces:
            self.events.absorb(paths, np.flatnonzero(motion.absorbed != NO_EXIT), motion.absorbed)
            # One push may lead beyond another boundary, or fall short of a curved one.
            self.events.cross_boundaries(paths, np.arange(len(paths)))
        fires = step.fires & ~motion.arrived & (paths.fate == RUNNING)
        branches = None
        if fires.any():
            branches = self.events.fire(paths, np.flatnonzero(fires), rng, self._forcing)
        if crossed is not None:
            self._at_an_instant.act(paths, crossed)
        changed = fires | motion.arrived | (paths.t == until) | isinstance(self.regions, Box)
        self._act(paths, np.flatnonzero(changed))
        return branches

    def _act(self, paths: Paths, which: NDArray) -> None:
        """Take the policy's actions, and then pay those of the paths that are at the horizon."""
        terms, dates = self.experiment.terms, self.setting.features.dates
        stepping = which[np.isin(paths.t[which], dates)] if self.experiment.surfaces else which[:0]
        if len(terms.dates) and len(due := which[np.isin(paths.t[which], terms.dates)]):
            self._at_an_instant.pass_date(paths, due)
            # The path moves on by a rounding, so that the date is not met twice.
            paths.t[due] = np.minimum(np.nextafter(paths.t[due], np.inf), terms.horizon)
        if self.experiment.policy.acts:
            if len(dates):
                self._at_an_instant.act(paths, which[np.isin(paths.t[which], dates)])
            self.events.act(paths, which)
        if len(stepping):  # a boundary may jump just after this time
            paths.t[stepping] = np.minimum(np.nextafter(paths.t[stepping], np.inf), terms.horizon)
            self.events.cross_boundaries(paths, stepping)
        if np.isfinite(terms.horizon):
            which = which[(paths.t[which] >= terms.horizon) & (paths.fate[which] == RUNNING)]
            if len(which):
                paths.pay(which, terms.terminal(**self.events.values(paths, which)))
                paths.fate[which] = FINISHED

    def _stop_in_thin_regions(self, paths: Paths, step: Proposal) -> NDArray | None:
        """Shorten the steps that pass through a region of action, and return their paths."""
        if self._crossings is None:
            return None
        move = np.array(step.move)
        share = self._crossings.first(paths.x, move, paths.t, step.duration, paths.regime)
        step.move, step.duration = list(share * move), share * step.duration
        step.fires = step.fires & (share == 1)
        return np.flatnonzero(share < 1)

    def _end_at_infinity(self, paths: Paths) -> None:
        """End the paths that explode. They are paid the value at that end, if it has one."""
        if np.abs(paths.x).max() < _INFINITY * self.scales.length.min():
            return
        lead = (paths.x - self.start.x[:, None]) / self.scales.length[:, None]
        which = np.flatnonzero(~(np.abs(lead) < _INFINITY).all(axis=0))
        beyond = [sign * lead[i, which] >= _INFINITY for i, _, _, sign in self.experiment.ends]
        at = paths.x[:, which], paths.t[which], paths.regime[which]
        paths.pay(which, self.experiment.limit(*at, beyond))
        paths.fate[which] = ESCAPED

    def _choose_sides(self, paths: Paths, rng: np.random.Generator) -> None:
        """Put each path that two opposed drifts hold on one side of its wall, for one step.

        The odds are those under which the drifts cancel, so that payoffs and jumps are those of
        the policy's chattering limit.
        """
        ((lower, upper),) = self.regions.walls(paths.x, paths.t, paths.regime, np.array(True))
        over = (lower.kind == HOLD) & (paths.x[0] == lower.position)
        which = np.flatnonzero(over | (upper.kind == HOLD) & (paths.x[0] == upper.position))
        if len(which):
            x = paths.x[0, which]
            top = np.where(over[which], x, np.nextafter(x, np.inf))
            sides = np.array([np.nextafter(top, -np.inf), top])
            values = self.dynamics.controlled(sides[None], paths.t[which], paths.regime[which])
            up, down = np.broadcast_to(self.dynamics.fields(values).drift[0], sides.shape)
            paths.x[0, which] = np.where(rng.random(len(x)) * (up - down) < up, top, sides[0])
