"""The quotes of a market maker with a bounded inventory (Avellaneda and Stoikov, 2008).

With ``V = log(w) / decay`` the equation is linear, ``w_t + M w = 0`` for a symmetric tridiagonal
matrix M (Gueant, Lehalle and Fernandez-Tapia, 2013).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import hjb

from .shared import Explicit, not_negative, positive, require

_MOST_LIMIT = 200


def _build(
    orders: float, decay: float, penalty: float, limit: float, session: float
) -> hjb.ControlProblem:
    positive(orders=orders, decay=decay, session=session)
    not_negative(penalty=penalty)
    whole = 1 <= limit <= _MOST_LIMIT and limit % 1 == 0
    require(whole, "limit", limit, f"a whole number from 1 to {_MOST_LIMIT}")
    return hjb.ControlProblem(
        sense="max",
        parameters={"orders": orders, "decay": decay, "penalty": penalty},
        horizon=session,
        running="-penalty*q**2",
        states={"q": hjb.State((-limit, limit), integer=True)},
        controls={"ask": (-np.inf, np.inf), "bid": (-np.inf, np.inf)},
        jumps=[
            hjb.Jump(rate="orders*exp(-decay*ask)", to={"q": "q - 1"}, payoff="ask"),
            hjb.Jump(rate="orders*exp(-decay*bid)", to={"q": "q + 1"}, payoff="bid"),
        ],
        solver={"tol": 1e-5},
        report={
            "worth": {"of": "value", "at": {"q": [0, 1]}},
            "ask": {"of": "control", "name": "ask", "at": {"q": [0, 1]}},
        },
    )


def _exact(orders: float, decay: float, penalty: float, limit: float, session: float) -> Explicit:
    from scipy.linalg import expm

    held = np.arange(-limit, limit + 1)
    trades = orders * np.exp(-1) * (np.eye(len(held), k=1) + np.eye(len(held), k=-1))
    matrix = trades - np.diag(decay * penalty * held**2)
    growth = np.linalg.eigvalsh(matrix)[-1]  # taken out, or a long session would overflow

    def value(q: Any, t: Any = 0.0, **_: Any) -> NDArray:
        q, left = np.broadcast_arrays(q, session - np.asarray(t, dtype=float))
        lags, which = np.unique(left, return_inverse=True)
        w = np.array([expm((matrix - growth * np.eye(len(held))) * lag).sum(1) for lag in lags])
        own = w[which.reshape(q.shape), np.rint(np.clip(q, -limit, limit) + limit).astype(int)]
        return np.where(np.abs(q) > limit, np.nan, np.log(own) + growth * left) / decay

    def control(name: str, q: Any, t: Any = 0.0, **_: Any) -> NDArray:
        return 1 / decay + value(q, t) - value(np.add(q, -1 if name == "ask" else 1), t)

    return {"value": value, "control": control}


MODEL = hjb.Model(
    name="market-maker",
    title="The quotes of a market maker",
    equation="""\
V_t - penalty q^2 + max over ask of  orders exp(-decay ask) (ask + V(q - 1) - V(q))
                  + max over bid of  orders exp(-decay bid) (bid + V(q + 1) - V(q)) = 0
V = 0 at t = session. No trade takes the inventory q beyond the limit.

The comparison is a matrix exponential, since exp(decay V) solves a linear equation.""",
    parameters={
        "orders": (1.0, "rate of trades on each side, for a quote at the mid price"),
        "decay": (0.5, "how fast that rate falls with the quote's distance from the mid price"),
        "penalty": (0.01, "running cost of the squared inventory"),
        "limit": (5.0, "largest inventory, long or short"),
        "session": (10.0, "length of the session"),
    },
    build=_build,
    exact=_exact,
)
