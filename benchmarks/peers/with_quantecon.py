"""QuantEcon's policy iteration, on a Markov chain built for the problem."""

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

ETA, THETA, SIGMA = 1.2, 2.0, 1.0
CUT = 7.5  # the ruin probability there is 7e-9
SHARES = np.linspace(0.2, 1, 5)  # few, and with the optimal share among them


def reinsurance(steps):
    """Central differences give a walk of second order. Both ends lead to state 0, and rest."""

    def solve():
        x = np.linspace(0, CUT, steps + 1)[:-1]
        state = np.repeat(np.arange(steps), SHARES.size)
        action = np.tile(np.arange(SHARES.size), steps)
        drift = SHARES * THETA - (THETA - ETA)
        up = (0.5 + drift * x[1] / (2 * (SHARES * SIGMA) ** 2))[action]
        targets = np.column_stack([state - 1, state + 1]) % steps * (state > 0)[:, None]
        weights = np.column_stack([1 - up, up])
        moves = sparse.csr_matrix((weights.ravel(), targets.ravel(), 2 * np.arange(state.size + 1)))
        reward = np.where(state == 1, up - 1, 0)  # minus the chance of ruin at the next step
        # DiscreteDP needs a discount factor below 1.
        chain = DiscreteDP(reward, moves, np.nextafter(1, 0), state, action)
        value = chain.solve("policy_iteration", v_init=-np.exp(-2 * x) * (x > 0)).v
        return np.interp([0.5, 1, 2], x, -value)

    return solve


ENTRIES = {
    "reinsurance": {"nodes": (reinsurance, [15 * n for n in (25, 100, 400, 600, 800, 1100, 1600)])}
}
