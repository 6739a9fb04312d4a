"""The discrete solution on one axis, started from the solution on another (nested iteration).

The earlier solution gives the first policy, and shows where the value is resolved well enough for
the second-order correction. If the iteration fails with that correction, it is frozen, and then
dropped, which leaves a monotone scheme whose iteration is sure to converge.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from grids import Stencil
from hjb._results import Level
from hjb._solvers.control.adapt.one_state.shocks import find_shocks
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.algebra import SingularPolicy, Unsettled
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.evaluation import Diverged
from hjb._solvers.control.discrete.field import Field
from hjb._solvers.control.discrete.inner_limits import with_inner_limits
from hjb._solvers.control.discrete.iteration import DiscreteSolution, iterate
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.scheme import EXIT, Scheme
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average

#: A first solve only shows where to put nodes, so it stops at this step, or once steps below
#: `FIRST_CREEP` no longer shrink.
FIRST_TOL, FIRST_CREEP = 1e-4, 1e-2
#: The floor of values while none is known: a little above underflow.
LEAST_FLOOR = 1e-280
_DAMPED = 6  # searches: enough for a jump of a control to settle on a finer grid
_MOST_KEPT = 2000
_FEW_NODES = 12  # twice as many as halving puts across a shock


@dataclass(frozen=True)
class Effort:
    """How to solve on an axis.

    For each regime, steps are relative to at least `floor`, and values below `negligible` need
    no second-order correction. Outside `core`, the iteration need not converge as far.
    `peclet` is that of the `Stencil`, and `creep` that of `iterate`. Once the tails have been
    `probed` for thresholds, controls are no longer searched for where values are negligible.
    """

    penalty: Penalty | None
    tol: float
    floor: NDArray
    negligible: NDArray
    quadrature: int = 6
    core: tuple[float, float] = (-np.inf, np.inf)
    peclet: float = 1.0
    creep: float = 0.0
    probed: bool = False


class AxisField(Field):
    """A solved scheme. Its arrays have a row per regime, and `v` is signed."""

    def __init__(self, scheme: Scheme, found: DiscreteSolution) -> None:
        self.x, self.knots = scheme.mesh.axes[0], scheme.mesh.knots[0]
        shape, state = scheme.mesh.shape, scheme.mesh.process.states[0]
        criterion = scheme.terms.criterion
        centre = criterion.reference[0] if isinstance(criterion, Average) else 0.0
        self._origin = next((end for end in (state.lo, state.hi) if np.isfinite(end)), centre)
        choices = {name: c.reshape(shape) for name, c in found.choices.items()}
        v = with_inner_limits(scheme, found.v, found.labels).reshape(shape)
        super().__init__(scheme.mesh, None, v, found.labels.reshape(shape), choices)
        self.solved = found.v.reshape(shape)
        self.level = Level(v.size, found.iterations, found.residual, history=found.history)
        self.residual = found.residual
        #: A bound on what better controls might add.
        self.missed = np.broadcast_to(found.missed, found.v.shape).reshape(shape)
        #: The ends and the knots.
        self.special = np.zeros(len(self.x), dtype=bool)
        self.special[[0, -1, *self.knots]] = True
        self._read: dict[tuple, NDArray] = {}
        self.scheme, self.gains, self.taken = scheme, found.gains, found.taken.reshape(shape)
        self.rests = self.taken[:, [0, -1]] != EXIT  # rather than leaves
        #: The `barrier_loss` and the `turning_effect`, once the field has joined a sequence.
        self.barrier_loss: NDArray | None = None
        self.turning_effect: NDArray | None = None
        own = scheme.generator.search
        self.steered = any(jump.steered for jump in scheme.generator.jumps)
        #: Where the controls had rival peaks.
        self.multimodal = np.zeros(shape, bool) if own is None else own.multimodal.reshape(shape)
        self.bandwidth = (
            grids.bandwidth(scheme.generator.rows, scheme.mesh) if scheme.generator.jumps else 0
        )
        #: For each end, whether no motion leads to it or from it, so that the value may jump there.
        self.apart = [_is_apart(scheme, side) for side in (-1, 1)]
        #: Whether one-sided differences or interpolation put odd powers into the error.
        self.one_sided = (
            bool(scheme.generator.jumps) or len(scheme.generator.rows.bands.keys() & {-2, 2}) > 0
        )
        #: Where the scheme itself fell back to first order.
        self.unresolved = scheme.stencil.rough.reshape(shape).any(axis=0)
        drift, diffusion = (part[0].reshape(shape) for part in scheme.generator.motion[:2])
        #: The corners whose rounding off by noise this grid misses.
        self.shocks = find_shocks(self.x, v, drift, diffusion, self.labels != CONTINUE)

    def release(self) -> None:
        """Drop the scheme, which is far larger than the solution."""
        del self.scheme, self.gains, self.taken

    @functools.cached_property
    def rough(self) -> NDArray:
        """The nodes at which some regime's value changes too fast for polynomials."""
        v, size = self.solved, np.abs(self.solved)
        bend = np.abs(np.diff(np.diff(v) / np.diff(self.x))) * (self.x[2:] - self.x[:-2])
        rough = np.zeros(len(self.x), dtype=bool)
        rough[1:-1] = (bend > 0.8 * np.maximum(size[:, 2:], size[:, :-2])).any(axis=0)
        rough[self.knots] = False
        return rough

    @functools.cached_property
    def coarse(self) -> NDArray:
        """Where the slope changes so much in a cell that the scheme may favour the wrong peak."""
        slopes = np.diff(self.v) / np.diff(self.x)
        coarse = np.zeros(self.v.shape, dtype=bool)
        coarse[:, 1:-1] = np.abs(np.diff(slopes)) > 0.05 * np.abs(slopes[:, 1:])
        return coarse

    def values(self, x: NDArray, degree: int = 5) -> NDArray:
        """Return the value of every regime at `x`."""
        # The same probes are read again with each further grid.
        key = degree, np.shape(x), np.asarray(x).tobytes()
        if key not in self._read:
            found = grids.Interpolator(self.x, degree, self.knots)(self.v, x)
            if found.size > _MOST_KEPT or len(self._read) > 20:
                return found
            self._read[key] = found
        return self._read[key].copy()

    def decisions(self, x: NDArray) -> dict[str, NDArray]:
        """Return flat starting decisions at `x`, never interpolated across a knot."""
        wanted, beyond = x, (x[0] < self.x[0], x[-1] > self.x[-1])
        if any(beyond):
            # Beside the old cut, decisions respond to its arbitrary data, and may make a policy
            # that never ends. So those from further inside are carried outward.
            skip = min(8, len(self.x) // 4)
            lo, hi = self.x[skip * (x[0] < self.x[0])], self.x[-1 - skip * (x[-1] > self.x[-1])]
            x = np.clip(x, lo, hi)
        node = self.nearest_inner(x)
        indices, weights = grids.Interpolator(self.x, 1, self.knots, inset=1).weights(x)
        on_node = self.special[node]
        found = {}
        for name, c in self.choices.items():
            # Where the Hamiltonian is flat, the choices at two nodes are arbitrary, so
            # extrapolating from them is limited to half their size.
            least, most = c[:, indices].min(axis=1), c[:, indices].max(axis=1)
            line = (c[:, indices] * weights).sum(axis=1)
            line = np.clip(line, least - np.abs(least) / 2, most + np.abs(most) / 2)
            found[name] = np.where(on_node, c[:, node], line)
            # Close to an end where the process rests, decisions tend to what they are there.
            for end, inner in ((0, 1), (-1, -2)):
                share = (x - self.x[end]) / (self.x[inner] - self.x[end])
                # If the last three decisions approach the end's, the whole last cell is
                # interpolated toward it.
                gaps = np.abs(c[:, [inner, 2 * inner - end]] - c[:, end, None])
                tending = self.rests[:, end] & (gaps[:, 0] < 0.7 * gaps[:, 1])
                close = (share > 0) & (share < np.where(tending, 1.0, 0.3)[:, None])
                if not close.any():
                    continue
                ramp = c[:, end, None] + share * (c[:, inner] - c[:, end])[:, None]
                found[name] = np.where(
                    close, np.where(self.rests[:, end, None], ramp, c[:, inner, None]), found[name]
                )
            for side in (side for side in (-1, 1) if beyond[side > 0]):
                found[name] = self._in_proportion(c, found[name], wanted, side)
        return {name: values.ravel() for name, values in found.items()}

    def _in_proportion(self, c: NDArray, found: NDArray, x: NDArray, side: int) -> NDArray:
        """Carry a decision on toward a cut as a share of the state, where it was one before."""
        outer, inner = (side * -(len(self.x) // k) for k in (8, 4))
        distance = self.x[[outer, inner]] - self._origin
        shares = c[:, [outer, inner]] / distance
        steady = np.abs(shares[:, :1] / shares[:, 1:] - 1) < 0.2
        used = (
            steady & (abs(np.log(distance[0] / distance[1])) > 1) & (side * (x - self.x[outer]) > 0)
        )
        return np.where(used, shares[:, :1] * (x - self._origin), found)

    def nearest_inner(self, x: NDArray) -> NDArray:
        """Return the nodes nearest to `x`, avoiding knots and ends unless `x` is on one."""
        position = np.interp(x, self.x, np.arange(len(self.x)))
        node = np.rint(position).astype(int)
        offset = np.where(x < self.x[0], 1, np.where(x > self.x[-1], -1, position - node))
        offset[(node == len(self.x) - 1) & (x < self.x[-1])] = -1
        on = np.abs(offset) <= 0.1 * ((node > 0) & (node < len(self.x) - 1))
        return node + (self.special[node] & ~on) * np.sign(offset).astype(int)


def _is_apart(scheme: Scheme, side: int) -> bool:
    end, generator = scheme.mesh.face(0, side), scheme.generator
    links = generator.rows.bands[side][end - side] + generator.rows.bands[-side][end]
    return bool(((links < 1e-12) & (generator.motion.diffusion[0][end - side] == 0)).all())


def solve_on(
    problem: ControlProblem,
    x: NDArray,
    knots: Any,
    prior: AxisField | None,
    effort: Effort,
    tries: int = 2,
) -> AxisField:
    """Return the solution on the axis `x`."""
    mesh = Mesh(problem.process, [x], [knots])
    same = effort.floor.min() == effort.floor.max()
    floor = float(effort.floor[0]) if same else np.repeat(effort.floor, len(x))
    options: dict[str, Any] = {"penalty": effort.penalty, "tol": effort.tol, "floor": floor}
    options["creep"] = effort.creep
    outside = np.tile((x < effort.core[0]) | (x > effort.core[1]), mesh.shape[0])
    if outside.any():
        options["slack"] = np.where(outside, max(1.0, min(1e-4 / effort.tol, 1e4)), 1.0)
    if prior is None:
        return _from_nothing(problem, mesh, effort.quadrature, options)

    guess = grids.Interpolator(prior.x, 3, prior.knots, prior.rough)(prior.solved, x).ravel()
    covered = np.tile((x >= prior.x[0]) & (x <= prior.x[-1]), mesh.shape[0])
    felt = np.abs(guess) > np.repeat(effort.negligible, len(x))
    known = covered & felt
    for shock in prior.shocks:
        # Far finer cells would take the interpolated corner for a smooth value.
        if (inside := (x > shock.lo) & (x < shock.hi)).sum() > _FEW_NODES:
            known &= ~np.tile(inside, mesh.shape[0])

    node, searches = prior.nearest_inner(x), SearchEffort.within(effort.tol)
    if problem.terms.controls and outside.any():
        # Far down a tail, the scheme puts kinks into the Hamiltonian that take long to find.
        spare = outside * floor / np.maximum(mesh.nearby(guess), 1e-300)
        loose = np.where(spare > 1e3, np.minimum(effort.tol * spare, 1e-2), 0.0)
        idle = (effort.tol * spare > 1) & (mesh.nearby(felt) == 0) & mesh.interior()
        searches = replace(searches, loose_precision=loose, idle=idle if effort.probed else None)
    searches = replace(searches, damped=_DAMPED)
    # Where a fine grid found one clear peak, finer ones need no scan.
    if problem.terms.controls and len(prior.x) >= 200:
        doubtful = prior.multimodal[:, node].ravel() | (prior.coarse[:, node].ravel() & known)
        doubtful |= ~covered
        for _ in range(8):
            doubtful = mesh.nearby(doubtful) > 0
        # Searching two groups of nodes costs as much as scanning a thousand more.
        if not doubtful.any() or len(doubtful) - doubtful.sum() > 1000:
            searches = replace(searches, watched=doubtful)

    def start(corrected: bool) -> tuple[Scheme, NDArray]:
        """Return the scheme under the prior's decisions, and the prior's actions."""
        scheme = Scheme(
            problem,
            mesh,
            guess=guess * (mesh.nearby(guess * known) > 0) if corrected else None,
            choices=prior.decisions(_within_tails(x, felt, mesh)),
            quadrature=effort.quadrature,
            stencil=functools.partial(Stencil, peclet=effort.peclet),
            effort=searches,
        )
        scheme.confine()
        return scheme, prior.labels[:, node].ravel()

    def attempt(corrected: bool, frozen: bool = False) -> AxisField:
        scheme, labels = start(corrected)
        if frozen:
            scheme.freeze(guess)
        return AxisField(scheme, iterate(scheme, guess, labels=labels, **options))

    # Only the monotone scheme is sure to converge, so only its failure says anything.
    for frozen in (False, True):
        try:
            field = attempt(True, frozen)
            if field.scheme.stencil.retreated and tries:
                return solve_on(problem, x, knots, field, effort, tries - 1)
            return field
        except (Diverged, SingularPolicy):
            continue
        except Unsettled:
            break
    try:
        return attempt(False)
    except (Diverged, SingularPolicy):
        return solve_on(problem, x, knots, None, effort)


def _within_tails(x: NDArray, felt: NDArray, mesh: Mesh) -> NDArray:
    """Return `x`, held back to where the value is `felt` on each endless side.

    Further down a tail, decisions were never searched for properly and can be traps.
    """
    state, inner = mesh.process.states[0], x[felt.reshape(mesh.shape).any(axis=0)]
    if not len(inner):
        return x
    lo = inner[0] if np.isinf(state.lo) else -np.inf
    return np.clip(x, lo, inner[-1] if np.isinf(state.hi) else np.inf)


def _from_nothing(
    problem: ControlProblem, mesh: Mesh, quadrature: int, options: dict[str, Any]
) -> AxisField:
    def fresh() -> Scheme:
        # The first grid only shows where to put nodes.
        searches = replace(SearchEffort.within(options["tol"]), most_rounds=3)
        return Scheme(problem, mesh, quadrature=quadrature, effort=searches)

    scheme, flat = fresh(), None
    steers = problem.terms.of_role("ours") and not problem.terms.of_role("tangent")
    if problem.terms.undiscounted and steers:
        # Undiscounted, a poor policy's value is flat, and shows no way to a better one. So start
        # from the controls that suit values running from end to end, until one start is not poor.
        paid = scheme.actions[EXIT].rows.source.reshape(mesh.shape)[:, [0, -1]]
        options = {**options, "floor": options["floor"] + 1e-8 * np.abs(paid).max()}
        for share in _ramps(mesh):
            guess = (paid[:, :1] + np.diff(paid) * share).ravel()
            scheme.generator.improve(guess, True)
            with contextlib.suppress(Diverged, Unsettled, SingularPolicy):
                labels = np.zeros(mesh.size, int)
                field = AxisField(scheme, iterate(scheme, guess, labels=labels, **options))
                if (np.abs(field.v - paid.min()) < 1e-9 * np.ptp(paid)).mean() < 0.2:
                    return field
                flat = field if flat is None or field.v.sum() > flat.v.sum() else flat
            scheme = fresh()
    return flat or AxisField(scheme, iterate(scheme, **options))


def _ramps(mesh: Mesh) -> Iterator[NDArray]:
    """Yield shapes that rise from 0 at the first node to 1 at the last."""
    x = mesh.axes[0]
    if mesh.is_cut(0, -1) == mesh.is_cut(0, 1):
        yield np.arange(len(x)) / (len(x) - 1)
        return
    lower = mesh.is_cut(0, -1)
    distance = np.abs(x - x[-1 if lower else 0])
    middle = distance[len(x) // 2]
    shapes = [-np.expm1(-distance / (middle * scale)) for scale in (0.3, 0.1, 1, 0.03)]
    for shape in (distance / (distance + middle), *shapes):
        yield 1 - shape if lower else shape
