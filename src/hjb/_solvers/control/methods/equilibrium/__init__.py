"""The time-consistent equilibrium for mean and variance (Bjork, Murgoci and Zhou, 2014).

Under a policy, the mean g and the variance w of the final payoff solve

    g_t + L g = 0,    w_t + L w + Q(g) = 0,    Q(g) = L(g**2) - 2 g L g,

where Q(g) is the rate at which the variance of g(X) grows. The policy is an equilibrium if at each
point it maximises ``L g - aversion / 2 * (L w + Q(g))``. The value is ``g - aversion / 2 * w``.
Marching w, and not the second moment, keeps a small variance from being lost beside ``g**2``.
"""

from hjb._solvers.control.equation.needs import FRAMES, GRID_TERMS

SUPPORTS = GRID_TERMS | FRAMES - {"no horizon"} | {"mean-variance"}
ITERATES = True
