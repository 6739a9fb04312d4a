"""Find where the best policy keeps the process, and the sizes of the average and relative value.

A coarse mesh is laid around a guess. The median of its stationary law, and the mean distance from
that, give the next guess, until the mesh suits its own law. Nothing here affects an answer but
through the design of the grids.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import middles, widths_at
from hjb._budget import Exhausted
from hjb._errors import SolveError
from hjb._results import progress
from hjb._solvers.control.adapt.tensor import survey
from hjb._solvers.control.adapt.tensor.adjoint import marginal
from hjb._solvers.control.adapt.tensor.layout import COARSE, first_lines, is_singular, mesh_of
from hjb._solvers.control.discrete.algebra import Krylov, SingularPolicy, direct
from hjb._solvers.control.discrete.bordered import Separated, holding_times, long_run_visits
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.evaluation import policy_rows
from hjb._solvers.control.discrete.iteration import iterate
from hjb._solvers.control.discrete.oblique import use_oblique
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.equation.data import moderate, motion_of, restated
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average
from hjb._statements.requests import Settings

_MOST_ROUNDS = 20  # each changes the width about fivefold, so they span 14 decades
_TOL = 1e-2  # of a coarse solve
_WINDOW = 1.5  # widths to each side of the reference: three quarters of a normal law
#: A mesh suits a law whose width is within these multiples of the one that it was laid for.
_NARROWEST, _WIDEST = 0.2, 3.0
_IN_ONE_CELL = 0.9  # of a law: the mesh does not resolve one with more
_RESOLVED = 1e-7  # of the distance from 0: the least width, which leaves 9 digits within it
_REACH = np.linspace(-12, 12, 2401)  # its sinh is in widths: steps of 1%, out to 80,000 widths
_FEW = 4.0  # the width that stands for a whole-number state's
_NEARLY_ZERO = 1e-2  # of the mean size of the payoffs: an average that is less gets an offset


class Settling(NamedTuple):
    """The criterion with its fields filled in, and the range in which the process mostly is.

    `gain` is about the size of ``g + offset``.
    """

    average: Average
    window: survey.Window
    gain: float = 0.0


def with_average(problem: ControlProblem, average: Average) -> ControlProblem:
    """Return the problem with this normalisation of its unknown."""
    return restated(problem, terms=dataclasses.replace(problem.terms, criterion=average))


@np.errstate(all="ignore")
def at_origin(problem: ControlProblem, wanted: Mapping[str, tuple[float, float]]) -> Average:
    """Return a normalisation without a solve: each whole number is as near to 0 as it can be."""
    states = problem.process.states
    centre = [0.0 if s.integer else sum(wanted[s.name]) / 2 for s in states]
    spreads = survey.spreads(problem, dict(wanted))
    widths = [_FEW if s.integer else x / 2 for s, x in zip(states, spreads, strict=True)]
    average = _guess(problem, np.array(centre), np.array(widths)).average
    pairs = zip(states, average.reference, strict=True)
    reference = tuple(float(np.clip(0, s.lo, s.hi)) if s.integer else x for s, x in pairs)
    return dataclasses.replace(average, reference=reference)


@np.errstate(all="ignore")
def settle(problem: ControlProblem, settings: Settings, escapes: bool) -> Settling:
    """Return where the process settles; or if it `escapes`, where answers are wanted."""
    found = _follow_the_law(problem, settings, escapes)
    # A well beyond a high barrier may hold most of the law, and no cut nearby would show that.
    centre, window = dict(zip(found.window, found.average.reference, strict=True)), found.window
    for k, state in enumerate(problem.process.states):
        steered = any(control.name in state.drift.uses for control in problem.terms.controls)
        ends = [*window[state.name]]
        if steered:
            ends += _distant_peak(problem, k, centre, found.average.widths[k])
        elif len(rests := survey.equilibria(problem, k, centre)) > 1:
            ends += list(rests)
        window[state.name] = min(ends), max(ends)
    return found


def _distant_peak(
    problem: ControlProblem, axis: int, centre: Mapping[str, float], width: float
) -> list[float]:
    """Return where the running payoff is best along an axis, if a trough parts that from `centre`.

    Any journey there is free in the long run, so the best policy may settle there instead.
    """
    state, terms = problem.process.states[axis], problem.terms
    x = centre[state.name] + width * np.sinh(_REACH)
    x = x[(x > state.lo) & (x < state.hi)]
    payoff = terms.sign * terms.running.evaluate(moderate(problem, {**centre, state.name: x}))
    if state.name not in terms.running.uses or len(x) < 3 or not np.isfinite(payoff).all():
        return []
    here, best = int(np.abs(x - centre[state.name]).argmin()), int(payoff.argmax())
    trough = payoff[min(here, best) : max(here, best) + 1].min()
    apart = trough < payoff[here] and payoff[best] > max(payoff[0], payoff[-1])
    return [float(x[best])] if apart else []


def _follow_the_law(problem: ControlProblem, settings: Settings, escapes: bool) -> Settling:
    window = survey.targets(problem, settings)[0]
    centre = np.array([(lo + hi) / 2 for lo, hi in window.values()])
    width = np.array(survey.spreads(problem, window)) / 2
    guess = first = _guess(problem, centre, width)
    for count in range(1 if escapes else _MOST_ROUNDS):
        progress.report("finding where the process settles")
        try:
            found, gain, centre, width = _solved(problem, guess)
        except Exhausted:
            raise
        except Separated:
            return guess  # coarse cells make a barrier higher than it is
        except SolveError:
            break  # the solve itself will say why, unless this mesh was to blame
        if not count:
            own = dataclasses.replace(guess.average, offset=found.offset)
            first = Settling(own, guess.window, gain)
        old, moved = np.array(found.widths), np.abs(centre - found.reference)
        width = np.maximum(width, _RESOLVED * np.abs(centre))
        if ((moved <= 2 * old) & (width >= _NARROWEST * old) & (width <= _WIDEST * old)).all():
            new = _guess(problem, centre, width)
            scales = dataclasses.replace(new.average, time=found.time, offset=found.offset)
            return Settling(scales, new.window, gain)
        guess = _guess(problem, centre, np.where(moved > 2 * old, np.maximum(width, moved), width))
    return first


def _guess(problem: ControlProblem, centre: NDArray, widths: NDArray) -> Settling:
    """Return a round reference point near `centre`, and scales from the coefficients alone."""
    process, window, reference = problem.process, {}, []
    inside = {
        s.name: round(x) if s.integer else float(x)
        for s, x in zip(process.states, centre, strict=True)
    }
    for k, (state, x, width) in enumerate(zip(process.states, centre, widths, strict=True)):
        lo, hi = state.lo, state.hi
        x = float(np.clip(x, lo, hi))
        # The equation does not hold on an absorbing end or at a pole, so keep halfway from those.
        if math.isfinite(lo) and is_singular(problem, k, -1, inside):
            lo += (x - lo) / 2 or width / 2
        if math.isfinite(hi) and is_singular(problem, k, 1, inside):
            hi -= (hi - x) / 2 or width / 2
        lo, hi = max(lo, x - _WINDOW * width), min(hi, x + _WINDOW * width)
        digits = -math.floor(math.log10(hi - lo))
        rounded = (round(x, digits + more) + 0.0 for more in range(3))
        reference.append(next((y for y in rounded if lo < y < hi), (lo + hi) / 2))
        window[state.name] = float(lo), float(hi)
    ends = {s.name: (np.rint if s.integer else np.array)(window[s.name]) for s in process.states}
    at = moderate(problem, ends)
    motion = motion_of(process, at)
    rates = [
        (a / w + np.abs(b)) / w
        for a, b, w in zip(motion.diffusion, motion.drift, widths, strict=True)
    ]
    rates += [jump.rate.evaluate(at) for jump in process.jumps]
    pace = sum(float(np.nan_to_num(rate, posinf=0.0).mean()) for rate in rates) or 1.0
    return Settling(Average(tuple(reference), 1 / pace, 0.0, tuple(widths.tolist()), pace), window)


def _solved(problem: ControlProblem, guess: Settling) -> tuple[Average, float, NDArray, NDArray]:
    """Return `_normalisation` from a coarse solve, and the medians and widths of its law."""
    problem = with_average(problem, guess.average)
    lengths = [_WIDEST * width for width in guess.average.widths]
    mesh = mesh_of(problem.process, first_lines(problem, guess.window, lengths), COARSE)
    scheme = Scheme(
        problem,
        mesh,
        quadrature=3,
        stencil=lambda _: mesh.cross_stencil(guarded=True),
        effort=dataclasses.replace(SearchEffort.within(_TOL), precision=_TOL**3, brief=True),
    )
    use_oblique(scheme, None)
    factor = direct if len(mesh.axes) == 1 else Krylov()
    found = iterate(scheme, tol=_TOL, factor=factor, tie=1e-9, creep=10 * _TOL)
    rows, times = policy_rows(scheme, found.taken), holding_times(scheme, found.taken)
    visits = long_run_visits(scheme, rows, times)
    if not np.isfinite(visits).all():
        raise SingularPolicy  # the policy goes round in no time
    law, payoffs = visits * times, visits * (rows.source + scheme.generator.gain * times)

    medians, widths = np.array(guess.average.reference), np.array(guess.average.widths)
    random = problem.process.jumps or problem.process.generator.any()
    for k, x in enumerate(mesh.axes):
        mass = marginal(mesh, law, k)
        medians[k] = np.interp(0.5, np.append(0, mass.cumsum()), [x[0], *middles(x), x[-1]])
        # Without noise the law may be a single point, which no narrower mesh would resolve.
        if random or any(law @ a > 0 for a in scheme.generator.motion.diffusion):
            unresolved = mass[1:-1].max() > _IN_ONE_CELL
            own = max(mass @ np.abs(x - medians[k]), widths_at(x, medians[k : k + 1])[0] / 4)
            widths[k] = min(own, 0.9 * _NARROWEST * widths[k]) if unresolved else own
        else:
            law = law / 2 + (np.abs(mesh.spread(k, x) - medians[k]) < widths[k]) / mesh.size
    return *_normalisation(scheme, guess.average, found.v, law, payoffs), medians, widths


def _normalisation(
    scheme: Scheme, average: Average, v: NDArray, law: NDArray, payoffs: NDArray
) -> tuple[Average, float]:
    """Return a `time` and an `offset` that make the unknown's level about as large as its changes.

    A tolerance relative to the unknown then suits both the average and the relative value. The
    level gets the sign of the changes, so that the unknown seldom passes through 0. The size of
    ``g + offset`` comes second.
    """
    changes = v - v[law.argmax()]
    spread, gain, least = law @ np.abs(changes), payoffs.sum(), _NEARLY_ZERO * np.abs(payoffs).sum()
    offset = 0.0 if abs(gain) >= least else math.copysign(least, gain)
    time = float(math.copysign(spread, law @ changes) / (gain + offset))
    if not 1e-9 < abs(time * average.pace) < 1e9:  # the payoff is all but constant
        time = average.time
    found = dataclasses.replace(average, time=time, offset=float(scheme.terms.sign * offset))
    return found, float(abs(gain + offset))
