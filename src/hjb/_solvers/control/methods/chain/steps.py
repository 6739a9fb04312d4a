"""Cheap solves for a finite chain, whose cost would otherwise be that of setting them up."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

import grids
from grids import Operator
from hjb._budget import spend
from hjb._solvers.control.discrete.algebra import direct
from hjb._solvers.control.discrete.coefficients import no_way_out
from hjb._solvers.control.discrete.dates import Choice, Date, Dates
from hjb._solvers.control.discrete.evaluation import Diverged
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.stepping import Memory, terminal_values
from hjb._solvers.control.discrete.timeline import MOST_ORDER, Step, Timeline
from hjb._solvers.control.equation.dates import is_timed
from hjb._statements.control import ControlProblem

_BAND = 2  # the furthest diagonal that `grids.factor` takes as a band
_STEP_WORK, _ENTRY_WORK = 150.0, 0.05  # of a linear step: in all, and for each entry
_ASSEMBLY_WORK = 300.0  # of the rows at a new time, about twice that of solving them


def _as_bands(rows: Operator) -> Operator:
    """Return the rows with their links as bands, if those are short, as for births and deaths."""
    source, target, weights = rows.entries()
    used = (weights != 0) & (source != target)
    source, offsets, weights = source[used], (target - source)[used], weights[used]
    if np.abs(offsets).max(initial=0) > _BAND:
        return rows
    size = len(rows.kill)
    table = np.bincount((offsets + _BAND) * size + source, weights, (2 * _BAND + 1) * size)
    bands = enumerate(table.reshape(-1, size), -_BAND)
    return Operator(rows.kill, rows.source, {k: band for k, band in bands if band.any()})


def factor(rows: Operator, mesh: grids.Mesh) -> grids.Solver:
    """Factor the equations of a policy."""
    return direct(_as_bands(rows), mesh)


def linear_march(
    problem: ControlProblem, mesh: Mesh, timeline: Timeline, quadrature: int
) -> Iterator[tuple[Choice, Date | None]]:
    """Yield the solution at each step, and any date, if nothing is decided between the dates."""
    dates, memory = Dates(problem, mesh), Memory(terminal_values(problem, mesh))
    time_term, timed = (1 / timeline.horizon, np.zeros(mesh.size)), is_timed(problem)
    start = float(timeline.times[timeline.openings[0]])
    generator = Scheme(
        dates.between, mesh, t=start, time_term=time_term, quadrature=quadrature
    ).generator
    labels = np.zeros(mesh.size, np.int16)

    @lru_cache(maxsize=1)
    def rows_at(t: float) -> Operator:
        if timed:
            spend(_ASSEMBLY_WORK)
            generator.place["t"] = t
            generator.assemble()
        if not (open_ := generator.open).all():
            raise no_way_out(generator, int(open_.argmin()))
        return _as_bands(generator.unscaled(open_))

    def solve(step: Step, history: NDArray) -> Choice:
        rows, mass = rows_at(step.t if timed else start), step.mass
        entries = mesh.size * len(rows.bands) + sum(link.weights.size for link in rows.links)
        spend(_STEP_WORK + _ENTRY_WORK * entries)
        shifted = Operator(rows.kill + mass, rows.source, rows.bands, rows.links)
        v = history + direct(shifted, mesh)(rows.residual(history))
        if not np.isfinite(v).all():
            raise Diverged
        return Choice(v, labels, {})

    for step in timeline.steps(MOST_ORDER):
        history = memory.combine(step.past)
        date = dates.before(step.t, history, partial(solve, step)) if step in dates else None
        best = date.best if date else solve(step, history)
        memory.add(best.v)
        yield best._replace(choices=dates.choices | best.choices), date
