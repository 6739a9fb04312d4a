"""What a mesh would cost, estimated before it is built."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from hjb._budget import time_left
from hjb._solvers.control.adapt.tensor.discretisation import Discretisation
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.data import moderate
from hjb._solvers.control.equation.landings import landing_rule

ADVICE = "Narrow the window, use fewer regimes, or remove a state by a change of variables."

_MOST_WORK = 2.5e6  # in nodes of a plain stationary problem: about a minute
_CHEAP = 0.04  # of that: a few seconds
_FACTOR_SECONDS = 1e-5  # of a sparse LU in the plane, for each node


def memory_needed(shape: tuple[int, ...], links: float = 0.0) -> float:
    """Return the bytes that a solve takes on a mesh of `shape`, with `links` per node."""
    regimes, *axes = shape
    nodes = math.prod(shape)
    # Measured: minimum degree fills in about 5 log2(n) entries a row in the plane.
    solver = 70 * regimes * math.log2(nodes) if len(axes) == 2 else 1100
    return nodes * (450 * len(axes) + solver + 70 * links)


def memory_available() -> float:
    """Return the bytes that a solve may take: most of the machine's, or of its container's."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        total = 8e9
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, float(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return 0.6 * total


class Cost(NamedTuple):
    """The size of a solve. `work` is a share of the most that is attempted."""

    nodes: int
    memory: float
    work: float
    dimensions: int

    @property
    def cheap(self) -> bool:
        """Whether the solve takes no more than a few seconds."""
        return self.work <= _CHEAP

    def obstacle(self, optional: bool, excess: float = math.inf) -> str:
        """Return why the solve is not attempted, or nothing.

        A solve that is not `optional` may take ten times the usual work. One that is likely to
        meet the tolerance, since the `excess` of the last is below 2, may take twice as much.
        """
        available = memory_available()
        if self.memory > available:
            return (
                f"{self.nodes} nodes would need about {self.memory / 1e9:.2g} GB of memory, where "
                f"{available / 1e9:.2g} GB can be used"
            )
        # One factorisation cannot be interrupted, so it must not begin if it would end too late.
        if _FACTOR_SECONDS * self.nodes > time_left() + 0.5:
            return f"the next grid, of {self.nodes} nodes, would pass the time limit"
        if self.work > (10 if not optional else 2 if 1 < excess < 2 else 1):
            return f"the next grid, of {self.nodes} nodes, would take too long"
        return ""

    def out_of_reach(self, excess: float) -> bool:
        """Return whether even fourth-order convergence could not remove `excess` in time."""
        return not self.cheap and self.work * (excess / 3) ** (self.dimensions / 4) > 1


def cost(method: Discretisation, axes: Sequence[NDArray], timeline: Timeline | None) -> Cost:
    """Return the cost of a solve on the product of `axes`."""
    problem = method.problem
    process, terms = problem.process, problem.terms
    shape = (process.regime_count, *map(len, axes))
    nodes, steps = math.prod(shape), timeline.count if timeline else 1
    middle = {name: x[len(x) // 2] for name, x in zip(process.names, axes, strict=True)}
    ends = {state.name: [state.lo, state.hi] for state in process.states}
    links, steered = 0.0, 0.0
    for jump in process.jumps:
        at = {name: x[0] if name == "t" else x for name, x in moderate(problem, middle).items()}
        count = landing_rule(jump, at, ends, method.quadrature)[1].size * 4 ** len(jump.to)
        links += count
        uses = {name for c in jump.to.values() for name in c.uses}
        steered += count * any(control.name in uses for control in terms.controls)
    links += sum(4 ** len(move.to) for move in terms.impulses)
    # Each level keeps its frames, and those of the coarser levels add up to as much again.
    frames = 2 * nodes * steps * (10 + 4 * len(terms.decision_names))
    searches = len(terms.controls) ** 1.5 + 3 * sum(len(move.choose) for move in terms.impulses)
    effort = 1 + searches + links / 100 + steered / 3
    work = nodes * effort * (steps / (100 if method.split else 5) if timeline else 1) / _MOST_WORK
    return Cost(nodes, memory_needed(shape, links) + frames, work, len(axes) + (steps > 1))
