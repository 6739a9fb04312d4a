"""Advance a batch of paths through time."""

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._studies.simulate.dynamics import Dynamics
from hjb._studies.simulate.events import Events
from hjb._studies.simulate.experiment import Experiment, Start
from hjb._studies.simulate.motion import NO_EXIT, Motion
from hjb._studies.simulate.paths import FINISHED, RUNNING, Observer, Paths, unobserved
from hjb._studies.simulate.proposal import Proposer
from hjb._studies.simulate.regions import HOLD, Box, Line, time_marks
from hjb._studies.simulate.scales import measure_scales

OVERHEAD = 1500
"""What one step of a batch costs besides its paths, counted in steps of one path."""

_HUGE = 1e100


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
    """

    def __init__(
        self, experiment: Experiment, start: Start, fineness: float, observe: Observer = unobserved
    ) -> None:
        self.experiment, self.start, self.observe = experiment, start, observe
        self.dynamics = dynamics = Dynamics(experiment)
        marks = time_marks(dynamics, start, fineness)
        self.regions = Line(dynamics, start, marks) if len(start.x) == 1 else Box(dynamics, marks)
        self.scales = measure_scales(dynamics, self.regions, start)
        self._proposer = Proposer(dynamics, self.regions, self.scales, start.t, fineness)
        self.events = Events(dynamics, self.regions, fineness * self.scales.length, observe)
        self._holds = isinstance(self.regions, Line) and self.regions.holds
        self.exact = self._proposer.exact
        self.random = bool(
            dynamics.noisy or dynamics.events or self._holds or start.regimes.max() < 1
        )
        self.work = 0.0
        self._fineness = fineness

    def begin(self, count: int, rng: np.random.Generator) -> Paths:
        """Return new paths, after whatever happens to them at once."""
        paths = Paths.begin(self.start, count, rng)
        self.events.begin(paths)
        self._finish(paths)
        return paths

    def advance(
        self, paths: Paths, until: float, rng: np.random.Generator, budget: float, haste: float = 1
    ) -> Paths:
        """Return the paths, in some order, once each has ended or reached the time `until`.

        `haste` lengthens the steps by that factor.
        """
        self._proposer.fineness = haste * self._fineness
        marks = np.append(self.regions.marks[self.regions.marks < until], until)
        done = []
        while True:
            going = (paths.fate == RUNNING) & (paths.t < until)
            if not going.all():
                done.append(paths.where(~going))
                paths = paths.where(going)
            if not len(paths):
                return Paths.join([*done, paths])
            if self.work > budget:
                raise SolveError(
                    f"The simulation needs too many steps: some paths are still at t = "
                    f"{paths.t.min():.4g} on the way to {until:.4g}. Events are too frequent for "
                    "the time that matters; use a shorter horizon or a diffusion approximation."
                )
            self.work += len(paths) + OVERHEAD
            self._step(
                paths, marks[marks.searchsorted(paths.t, "right") if marks[1:].size else 0], rng
            )

    def _step(self, paths: Paths, until: NDArray, rng: np.random.Generator) -> None:
        if self._holds:
            self._choose_sides(paths, rng)
        remaining = until - paths.t
        step = self._proposer.propose(paths, until, rng)
        motion = Motion(self.dynamics, paths, step, rng)
        motion.run(self.observe)
        on_mark = ~motion.arrived & (step.duration >= remaining)
        paths.t = np.where(on_mark, until, np.minimum(paths.t, until))
        if not np.abs(paths.x).max() < _HUGE:
            raise SolveError(
                "Paths grow beyond the range of floating point before their payoffs die away: "
                "the value may be infinite."
            )
        if self.observe is not unobserved:
            self.observe(paths, np.arange(len(paths)), "")
        if len(leaving := np.flatnonzero(motion.exits != NO_EXIT)):
            self.events.leave(paths, leaving, motion.exits[leaving])
        fires = step.fires & ~motion.arrived
        if fires.any():
            self.events.fire(paths, np.flatnonzero(fires), rng)
        if self.experiment.policy.acts:
            stirred = fires | motion.arrived | (paths.t == until) | isinstance(self.regions, Box)
            self.events.act(paths, np.flatnonzero(stirred))
        self._finish(paths)

    def _finish(self, paths: Paths) -> None:
        terms = self.experiment.terms
        if np.isfinite(terms.horizon):
            which = np.flatnonzero((paths.t >= terms.horizon) & (paths.fate == RUNNING))
            if len(which):
                paths.pay(which, terms.terminal(**self.events.values(paths, which)))
                paths.fate[which] = FINISHED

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
