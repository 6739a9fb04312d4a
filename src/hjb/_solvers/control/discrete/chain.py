"""The Markov chain that a policy makes of a mesh (Kushner and Dupuis).

Where the policy continues, the rates are those of the monotone scheme. A singular control or an
impulse takes no time, so whatever enters such a node goes on at once to where the action leads.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.discrete.actions import CONTINUE, Obstacle
from hjb._solvers.control.discrete.faces import is_open_cut
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.oblique import use_oblique
from hjb._solvers.control.discrete.scheme import EXIT, Scheme
from hjb._statements.control import ControlProblem

_NEGLIGIBLE = 1e-14  # a chance of still acting, after which a run of actions counts as over
_ROUNDING = 1e-13  # of a row's rates: what is left when the discount is taken off again
_MOST_DOUBLINGS = 40  # of the length of such a run


def fixed_scheme(
    problem: ControlProblem,
    mesh: Mesh,
    choices: Mapping[str, NDArray],
    t: float,
    value: NDArray | None = None,
) -> Scheme:
    """Return the monotone scheme under given decisions. Its cuts reflect, unless they have data.

    Given a `value`, it is instead the scheme of second order in which to search for decisions.
    """

    def stencil(mesh: Mesh) -> grids.CrossStencil:
        if value is None:
            return grids.WideStencil(mesh, dict.fromkeys(problem.process.correlation, 0.0))
        compact = mesh.cross_stencil(guarded=True)
        compact.resolve(value)
        return compact

    horizon = problem.terms.horizon
    scheme = Scheme(
        problem,
        mesh,
        choices=choices,
        t=t,
        time_term=(1 / horizon, np.zeros(mesh.size)) if math.isfinite(horizon) else None,
        stencil=stencil,
        reflects=is_open_cut,
    )
    use_oblique(scheme, None)
    return scheme


def actions_of(scheme: Scheme, labels: NDArray) -> NDArray:
    """Return for each node the index of the action with its label, or else of one that is open."""
    taken = np.full(scheme.mesh.size, EXIT)
    for k, action in reversed(list(enumerate(scheme.actions))):
        taken[action.open & (labels != CONTINUE) & (k > EXIT)] = k
    taken[scheme.generator.open] = 0
    for k, action in reversed(list(enumerate(scheme.actions))):
        taken[action.open & (labels == action.label)] = k
    return taken


def markov_generator(scheme: Scheme, labels: NDArray) -> Any:
    """Return the sparse generator of the policy with these `labels`, without the discount.

    A node where the process has stopped or left has a row of zeros. A row sums to less than zero
    by the rate of the jumps that leave the domain.
    """
    from scipy import sparse

    size, taken = scheme.mesh.size, actions_of(scheme, labels)
    rates, steps = grids.Operator.empty(size), grids.Operator.empty(size)
    instant = np.zeros(size, dtype=bool)
    for k, action in enumerate(scheme.actions):
        here = taken == k
        if isinstance(action, Generator):
            rates.add(action.unscaled(here), np.ones(size))
            rates.kill -= here * action.discount()
        elif not isinstance(action, Obstacle):
            steps.add(action.rows, 1.0 * here)
            instant |= here
    for band in rates.bands.values():
        np.maximum(band, 0.0, out=band)  # a weight that a mixed term uses up leaves rounding
    rates.kill[rates.kill < _ROUNDING * (rates.outflow() + scheme.generator.rate)] = 0.0
    rows, columns, weights = steps.entries()
    leads = sparse.csr_array((weights, (rows, columns)), (size, size))
    leads = leads + sparse.diags_array(1.0 * ~instant)
    for _ in range(_MOST_DOUBLINGS):
        if (leads @ instant).max() < _NEGLIGIBLE:
            break
        leads = leads @ leads
        leads.data[leads.data < _NEGLIGIBLE] = 0.0
        leads.eliminate_zeros()
    # No mass ever enters a node of action, so any rate of leaving it will do.
    fastest = float(rates.outflow().max()) or 1.0
    leaving = sparse.diags_array(fastest * instant) @ (leads - sparse.eye_array(size))
    return sparse.csr_array(rates.generator() @ leads + leaving)
