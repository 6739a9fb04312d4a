"""finhjb, given what it needs derived by hand: each policy and the conditions at each barrier."""

from dataclasses import dataclass

import finhjb as fj
import jax.numpy as jnp
import numpy as np


class Fixed(fj.AbstractParameter):
    """The parameters are written into the equations."""


def policy(start, improve):
    class Policy(fj.AbstractPolicy):
        @staticmethod
        def initialize(grid, p):
            return {"u": jnp.full_like(grid.s, start)}

        @staticmethod
        @fj.explicit_policy(order=1)
        def optimise(grid):
            return grid.replace(policy={"u": improve(grid)})

    return Policy()


def reinsurance(nodes):
    eta, theta, sigma = 1.2, 2.0, 1.0

    class Model(fj.AbstractModel):
        @staticmethod
        def hjb_residual(v, dv, d2v, s, policy, jump, boundary, p):
            return (policy["u"] * theta - theta + eta) * dv + (policy["u"] * sigma) ** 2 * d2v / 2

    def share(grid):
        return jnp.clip(-theta * grid.dv / (sigma**2 * jnp.maximum(grid.d2v, 1e-300)), 0.05, 1)

    solver = fj.Solver(
        boundary=fj.AbstractBoundary(Fixed(), s_min=0.0, s_max=7.5, v_left=1.0, v_right=0.0),
        model=Model(policy(1.0, share)),
        number=nodes + 1,
        # Evaluating a policy is one linear solve, and the error of the value is quadratic in it.
        config=fj.Config(pe_max_iter=1, pi_max_iter=4),
    )

    def solve():
        grid = solver.solve()[0].grid
        return np.interp([0.5, 1, 2], np.asarray(grid.s), np.asarray(grid.v))

    return solve


def barrier_search(residual, rule, at_zero, at_barrier, guess, nodes, iterations):
    """Find the barrier where V' = 1. `at_barrier` is the value there, given that V'' = 0."""

    @dataclass
    class Boundary(fj.AbstractBoundary):
        @staticmethod
        def compute_v_right(p, s_max):
            return at_barrier(s_max)

    class Model(fj.AbstractModel):
        @staticmethod
        def hjb_residual(v, dv, d2v, s, policy, jump, boundary, p):
            return residual(s, policy["u"], v, dv, d2v)

        @staticmethod
        def boundary_condition():
            return [fj.BoundaryConditionTarget("s_max", lambda grid: grid.dv[-1] - 1)]

    solver = fj.Solver(
        boundary=Boundary(Fixed(), s_min=0.0, s_max=guess, v_left=at_zero),
        model=Model(rule),
        number=nodes,
        config=fj.Config(pe_max_iter=1, pi_max_iter=iterations, pi_tol=1e-8, bs_tol=1e-9),
    )
    return lambda: [float(solver.boundary_search("hybr").grid.boundary.s_max)]


def dividend_barrier(nodes):
    mu, sigma, delta = 1.0, 1.0, 0.1

    def residual(x, _, v, dv, d2v):
        return mu * dv + sigma**2 * d2v / 2 - delta * v

    rule = policy(0.0, lambda grid: grid.policy["u"])
    return barrier_search(residual, rule, 0.0, lambda b: mu / delta + 0 * b, 2.5, nodes, 1)


def firm_cash(nodes):
    r, wear, mu, sigma, theta, carry = 0.06, 0.1007, 0.18, 0.09, 1.5, 0.01

    def residual(w, i, v, dv, d2v):
        drift = (r - carry - i + wear) * w + mu - i - theta * i**2 / 2
        return drift * dv + sigma**2 * d2v / 2 - (r - i + wear) * v

    def at_barrier(w):
        i = r + wear - jnp.sqrt((r + wear) ** 2 - 2 * (mu - r - wear - carry * w) / theta)
        return 1 + w + theta * i

    rule = policy(0.0, lambda grid: jnp.clip((grid.v / grid.dv - grid.s - 1) / theta, -1, 0.16))
    return barrier_search(residual, rule, 0.9, at_barrier, 0.2, nodes, 20)


ENTRIES = {
    "reinsurance": {"nodes": (reinsurance, [15 * n for n in (50, 200, 600, 800, 1100, 1600)])},
    "dividend-barrier": {"nodes": (dividend_barrier, [500, 1200, 2000])},
    "firm-cash": {"nodes": (firm_cash, [250, 1000, 1600])},
}
