"""A payoff at each jump, as a running payoff.

By the compensation formula, the expected sum of the payoffs g at jumps that come at a rate is the
expected integral of that rate times the mean of g over the size. That holds for any discount and
any policy, so the two problems have the same value.
"""

import dataclasses
import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._errors import SolveError
from hjb._expressions import (
    ZERO,
    Coefficient,
    Node,
    constant,
    degree,
    polynomial,
    substitute,
    variable,
)
from hjb._expressions import operations as ops
from hjb._expressions.functions import opaque
from hjb._laws import Law
from hjb._solvers.control.equation.data import moderate, restated
from hjb._solvers.control.equation.landings import mean_over_size
from hjb._statements.control import ControlProblem

_FEW_ATOMS = 16  # whose mean is written out as a sum
_MOST_DEGREE = 4  # of a polynomial in the size whose mean is taken from the moments
#: For each panel of the quadrature. The first aims at 13 digits. With n points, the mean of a
#: payoff that grows as the power p of 1 / (tail probability) errs by about (p / (2 - p))^(2 n).
_POINTS = 16, 32, 64
_AGREEMENT = 1e-10  # relative, with a rule of twice the points
_BLOCK = 2000  # points integrated at once
_CALL_WORK, _POINT_WORK = 500.0, 10.0


def with_jump_payoffs(problem: ControlProblem, point: dict[str, float]) -> ControlProblem:
    """Return the problem with its jumps' payoffs in `running`. Means are checked at `point`."""
    process, terms = problem.process, problem.terms
    if not any(jump.payoff for jump in process.jumps):
        return problem
    running, keys = terms.running.tree, [terms.running.key] * (not terms.running.is_zero)
    at = {name: np.ravel(x) for name, x in moderate(problem, point).items()}
    for jump in process.jumps:
        if jump.payoff is None:
            continue
        tree = jump.payoff.tree
        if "size" not in at:
            tree = mean_tree(tree, jump.size, jump.payoff.key, at)
        flow = jump.rate.tree * tree
        if jump.regime is not None:
            flow = ops.where(ops.equal(variable("regime"), jump.regime), flow, ZERO)
        running, keys = running + flow, [*keys, jump.payoff.key]
    moving = [j for j in process.jumps if j.to or j.next is not None]
    return restated(
        problem,
        process=dataclasses.replace(
            process, jumps=tuple(dataclasses.replace(jump, payoff=None) for jump in moving)
        ),
        terms=dataclasses.replace(
            terms, running=Coefficient.of(running, " or ".join(dict.fromkeys(keys)))
        ),
    )


def mean_tree(tree: Node, law: Law, key: str, at: dict[str, NDArray]) -> Node:
    """Return the mean of a tree over the size: as a formula, as far as its structure allows."""
    if "size" not in tree.names:
        return tree
    sizes, chances = law.atoms
    if len(sizes) <= _FEW_ATOMS and abs(chances.sum() - 1) < 1e-14:
        pairs = zip(sizes.tolist(), chances.tolist(), strict=True)
        return sum((p * substitute(tree, {"size": size}) for size, p in pairs), ZERO)
    if degree(tree, ["size"]) <= _MOST_DEGREE:
        parts = polynomial(tree, "size")
        moments = [1.0, *(law.moment(k) for k in range(1, len(parts)))]
        if not all(map(math.isfinite, moments)):
            raise _no_mean(key)
        return sum((part * moment for part, moment in zip(parts, moments, strict=True)), ZERO)
    if tree.kind == "exp" and degree(tree.args[0], ["size"]) == 1:
        offset, slope = polynomial(tree.args[0], "size")
        if not slope.names:
            if math.isinf(growth := law.mgf(slope.evaluate({}))):
                raise _no_mean(key)
            return ops.exp(offset) * growth
    free = ["size" not in arg.names for arg in tree.args]
    linear = {
        "add": True,
        "subtract": True,
        "negative": True,
        "multiply": any(free),
        "divide": free[-1],
        "where": free[0],
        "pick": free[0],
    }
    if tree.op and linear.get(tree.kind):
        return tree.op(*(mean_tree(arg, law, key, at) for arg in tree.args))
    names, integrand = sorted(tree.names - {"size"}), Coefficient.of(tree, key)
    found = _converged(integrand, law, {name: at[name] for name in names})
    if found is None:
        if tree.kind != "max" or not any(free):
            raise _no_mean(key)
        # An excess is the whole less a capped part, which the heaviest tail leaves alone.
        return mean_tree(sum(tree.args, ZERO) - ops.minimum(*tree.args), law, key, at)
    points, graded, mean = found
    if not names:
        return constant(mean[0])
    integral = partial(_integrate, integrand, law, names, points, graded)
    return opaque("mean", integral)(*map(variable, names))


@np.errstate(all="ignore")
def _converged(
    integrand: Coefficient, law: Law, at: dict[str, NDArray]
) -> tuple[int, bool, NDArray] | None:
    """Return the fewest points that agree with twice as many, if they are graded, and the mean."""
    size = Coefficient.of(ops.absolute(integrand.tree), integrand.key)
    for graded, points in itertools.product((False, True), _POINTS):
        rough, fine = (mean_over_size(integrand, law, at, k * points, graded) for k in (1, 2))
        scale = mean_over_size(size, law, at, points, graded)
        if (np.abs(fine - rough) <= _AGREEMENT * scale).all() and np.isfinite(scale).all():
            return points, graded, fine
    return None


@np.errstate(all="ignore")
def _integrate(
    integrand: Coefficient, law: Law, names: list[str], points: int, graded: bool, *args: Any
) -> NDArray:
    arrays = np.array(np.broadcast_arrays(*args), dtype=float)
    flat, found = arrays.reshape(len(names), -1), np.full(arrays[0].size, np.nan)
    usable = np.flatnonzero(np.isfinite(flat).all(axis=0))
    for start in range(0, len(usable), _BLOCK):
        some = usable[start : start + _BLOCK]
        spend(_CALL_WORK + _POINT_WORK * len(some))
        values = dict(zip(names, flat[:, some], strict=True))
        found[some] = mean_over_size(integrand, law, values, points, graded)
    return found.reshape(arrays[0].shape)


def _no_mean(key: str) -> SolveError:
    return SolveError(
        f"No finite mean of {key} over the jump's size was found: the tail of the sizes is too "
        "heavy for it, or it has too many steps. Bound the payoff, or cap the sizes."
    )
