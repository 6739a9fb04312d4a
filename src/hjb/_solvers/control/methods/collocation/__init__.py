"""Solve for a diffusion by piecewise polynomials, with the thresholds among the unknowns.

Where the noise does not vanish, the value is smooth between thresholds, and a few panels do the
work of thousands of nodes. Nothing here has to succeed: a result stands only if it satisfies the
whole inequality within a bounded error, and otherwise the monotone grids go on.
"""

SUPPORTS = frozenset(
    {"one state", "no horizon", "controls", "stopping", "singular controls", "impulses"}
)
ITERATES = False
