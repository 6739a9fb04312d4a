"""Find base axes that resolve a question, and cuts that do not disturb it.

On the coarsest mesh, cells are divided where the solution bends sharply and that is felt at the
points. Time steps are added likewise. Then the cuts are moved out, and the cells toward a
singular end in, until that changes nothing. An answer that goes on growing is infinite, and mass
that goes on escaping has no law.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._budget import work_left, work_spent
from hjb._errors import InputError, SolveError
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.equation.size_rule import LEAST_CHANCE
from hjb._solvers.control.questions.axes import Axis, mesh_of
from hjb._solvers.control.questions.feedback import Feedback
from hjb._solvers.control.questions.measure import Measure, Reading
from hjb._statements.integers import most_points
from hjb._statements.process import Process

COARSEST = 2  # cells to each base cell
#: How many times further out the cuts go in each round: with one state, and with several.
_WIDENINGS = ((8.0, 32.0, 1e3, 1e4, 1e5), (2.5, 4.0, 10.0, 100.0, 1e3))
#: Further rounds for one state, if the changes shrink but only as a small power of the distance.
_SLOW_WIDENINGS = (1e10,) * 7
_SHRINKING = 0.9  # the largest ratio of two changes at which they count as shrinking
_CUT_SHARE = 0.03  # of the error aimed at, which the cuts may take
_CUT_SAFETY = 3.0
#: Cells to each base cell. The coarsest mesh may miss a tail's decay rate by 40%, this by 3%.
_TAIL_FACTOR = 8
#: A cell is resolved if the second difference is below this share of the value: half an e-fold.
_BEND = 0.25
_MOST_DIVISIONS = 9
#: Time steps are doubled while that changes an answer by this share, up to so many.
_STEP_CHANGE, _MOST_STEPS = 0.1, 192
_LEVELS_WORK = 85.0  # of four levels, each four times the last, over that of the first
_MOST_CELLS = (600, 40, 12)  # base cells of an axis, by the number of states
_MOST_PECLET = 150.0  # base cells that one axis may spend on keeping its differences central
_MOST_WELLS = 2000.0  # likewise between wells, where coarse cells overstate the need
#: Central differences at a Peclet number P miss a climb of E e-folds by E P**2 / 3. So many e-folds
#: may be climbed at P = 1, for an error of one e-fold on the third mesh.
_EASY_CLIMB = 48.0


class Design(NamedTuple):
    """The base `axes`, the `reading` on their coarsest mesh, and the error of their cuts."""

    axes: list[Axis]
    reading: Reading
    truncation: NDArray


def design(measure: Measure, policy: Feedback, axes: list[Axis], aim: float) -> Design:
    """Return the design for a relative error of `aim`, or raise if no answer exists."""
    found = _designed(measure, policy, axes, aim)
    if not found.reading.joined:
        chain, wells = found.reading.chain, found.reading.wells
        raise SolveError(
            "The stationary law cannot be found: the process passes between "
            f"{chain.place(wells[0])} and {chain.place(wells[-1])} too seldom for a grid to "
            "follow. Give start and after for the law after a time, or ask for an expectation."
        )
    return found


def _designed(measure: Measure, policy: Feedback, axes: list[Axis], aim: float) -> Design:
    process = measure.problem.process
    cheap = len(axes) == 1 and not (measure.marching or process.jumps or process.integers)

    def finely(own: list[Axis]) -> Reading:
        return measure.read(policy, mesh_of(process, own, _TAIL_FACTOR), _TAIL_FACTOR)

    def read(own: list[Axis]) -> Reading:
        whole = [axis for axis in own if axis.state.integer]
        if math.prod(len(axis.nodes) for axis in whole) > most_points(measure.problem.process):
            raise SolveError(
                f"There is no {measure.question.of}, since the paths go too far out along "
                f"{' and '.join(axis.state.name for axis in whole)}. It may be infinite, or not "
                "exist. Give the whole numbers finite ends."
            )
        return measure.read(policy, mesh_of(measure.problem.process, own, COARSEST), COARSEST, True)

    reading, divisions, changes = read(axes), 0, list[NDArray]()
    rounds = _WIDENINGS[len(axes) > 1]
    for count, times in enumerate(rounds + _SLOW_WIDENINGS * (len(axes) == 1), 1):
        while divisions < _MOST_DIVISIONS and (finer := _divided(axes, reading, policy)):
            axes, reading, divisions = finer, read(finer), divisions + 1
        # A payoff that grows faster than the time steps allow looks like one that is infinite.
        if measure.marching and len(axes) == 1 and count != 2 and count < len(rounds):
            reading = _with_enough_steps(measure, partial(read, axes), reading)
        if not any(axis.truncated for axis in axes):
            return Design(axes, reading, 0 * reading.sizes)
        wider = [axis.widened(times) for axis in axes]
        if count > len(rounds) and np.ptp(wider[0].nodes) > _longest_jump(process):
            break  # the changes would stop only because the quadrature does
        try:
            further = read(wider)
        except InputError:
            # A coefficient overflows out there. What happens nearer must tell.
            if count > len(rounds):
                break
            wider = [axis.widened(1.5) for axis in axes]
            further = read(wider)
        # Once a tail is seen to matter, it is weighed on a mesh that gets its decay right.
        near, far = (finely(axes), finely(wider)) if cheap and changes else (reading, further)
        change = np.abs(far.values[0] - near.values[0])
        change = np.maximum(change, 0.1 * np.abs(far.sizes - near.sizes))
        escaped, before = further.escaped, reading.escaped
        settled = escaped < 1e-13 or escaped < min(before / 2, _CUT_SHARE * aim)
        # If nothing has been paid yet, the payoffs may lie further out.
        settled &= bool(further.sizes.any() or changes)
        changes.append(change)
        if settled and (change <= _CUT_SHARE * aim * further.sizes).all():
            if before <= _CUT_SHARE * aim and (change <= _CUT_SHARE**2 * aim * further.sizes).all():
                return Design(axes, reading, _CUT_SAFETY * change)
            return Design(wider, further, _CUT_SAFETY * change)
        axes, reading = wider, further
        if count == len(rounds):
            if escaped > max(before / 2, 1e-13):
                if escaped < _SHRINKING * before and not measure.question.stationary:
                    raise SolveError(
                        f"The {measure.question.of} is infinite, or too large to be found: paths "
                        "linger too near an end. Give it a discount or a horizon."
                    )
                raise measure.unbounded(escaping=True)
            if (~(_ratio(changes) < _SHRINKING) & ~(change <= aim * reading.sizes)).any():
                raise measure.unbounded(escaping=False)
    ratio = np.minimum(_ratio(changes), _SHRINKING)
    # The changes to come add up to ratio / (1 - ratio) times the last.
    left = changes[-1] * np.maximum(ratio / (1 - ratio), 1)
    if (left > reading.sizes).any():
        raise SolveError(
            f"The {measure.question.of} is infinite, or too large to be found: it keeps growing as "
            "paths are followed further out. Bound the payoffs, or give the domain finite ends."
        )
    return Design(axes, reading, _CUT_SAFETY * (left + escaped * reading.sizes))


def _longest_jump(process: Process) -> float:
    """Return the size up to which the quadrature follows every power tail of the jumps."""
    laws = [jump.size for jump in process.jumps if math.isfinite(jump.size._right.index)]
    return min((float(law.isf(LEAST_CHANCE)) for law in laws), default=math.inf)


def _with_enough_steps(measure: Measure, read: Callable[[], Reading], reading: Reading) -> Reading:
    """Double the measure's time steps while that changes much, and return the reading with them."""
    while measure.steps < _MOST_STEPS:
        before = work_spent()
        measure.steps *= 2
        finer = read()
        change = np.abs(finer.values[0] - reading.values[0])
        dear = _LEVELS_WORK * (work_spent() - before) > work_left()
        if dear or (change <= _STEP_CHANGE * finer.sizes).all():
            measure.steps //= 2
            break
        reading = finer
    return reading


def _ratio(changes: list[NDArray]) -> NDArray:
    return np.nan_to_num(changes[-1] / changes[-2], nan=0.0)


def _divided(axes: list[Axis], reading: Reading, policy: Feedback) -> list[Axis] | None:
    """Return axes with smaller cells where the fields are not resolved, or None if they are."""
    chain, mesh = reading.chain, reading.chain.mesh
    if reading.escaped > 0.3:
        return None
    weight = np.sqrt(np.minimum(np.nan_to_num(reading.felt), 1.0)) * chain.flowing
    finer, changed = [], False
    for k, (axis, d) in enumerate(zip(axes, chain.scheme.stencil.directions, strict=True)):
        if axis.state.integer:
            finer.append(axis)
            continue
        # The layer beside a cut is artificial, and so is the kink at an edge between nodes.
        beside = chain.cut | ((chain.labels != CONTINUE) & (not policy.fitted))
        excess = np.zeros(mesh.size)
        for field in reading.fields:
            left, right = d.slopes(field)
            bend = np.abs(right - left) * d.span / 2 / (mesh.nearby(field) + 1e-300)
            excess = np.maximum(excess, bend / _BEND * weight * d.inner * ~d.widened(beside, 1))
        lines = np.moveaxis(np.sqrt(np.nan_to_num(excess)).reshape(mesh.shape), k + 1, 0)
        excess = lines.reshape(len(lines), -1).max(axis=1)
        if len(axes) == 1:
            excess = np.maximum(excess, _peclet(reading, weight))
        x, cells = mesh.axes[k], np.diff(axis.nodes)
        if excess.max() > 1 and len(cells) < _MOST_CELLS[len(axes) - 1]:
            spacing = np.interp(x, grids.middles(axis.nodes), cells)
            axis = axis.with_spacing(
                x, spacing / np.where(excess > 0.8, np.clip(1.3 * excess, 1, 4), 1)
            )
            changed = True
        finer.append(axis)
    return finer if changed else None


def _peclet(reading: Reading, weight: NDArray) -> NDArray:
    """Return the cell Peclet numbers between the nodes that are felt, if that takes few cells.

    A rare passage against the drift has the right chance only with central differences.
    """
    chain, shape = reading.chain, reading.chain.mesh.shape
    (d,), (drift,), (noise,) = chain.scheme.stencil.directions, *chain.motion[:2]
    numbers = np.where(noise > 0, np.abs(drift) * np.maximum(d.left, d.right) / (2 * noise), 0.0)
    numbers = (
        (numbers * chain.flowing * d.inner * ~d.widened(chain.cut, 2)).reshape(shape).max(axis=0)
    )
    felt = weight.reshape(shape).max(axis=0) > 0.1
    felt[reading.wells % shape[1]] = True
    between = np.maximum.accumulate(felt) & np.maximum.accumulate(felt[::-1])[::-1]
    numbers = numbers * between
    most = _MOST_PECLET
    if len(reading.wells):
        # The shares of the wells rest on these climbs alone.
        numbers, most = numbers * math.sqrt(max(2 * numbers.sum() / _EASY_CLIMB, 1)), _MOST_WELLS
    return numbers * (numbers[numbers > 1].sum() / COARSEST < most)
