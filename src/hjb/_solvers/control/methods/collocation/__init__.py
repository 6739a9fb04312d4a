"""Piecewise polynomial collocation for one diffusion, with the thresholds among the unknowns.

Where the process continues, ``max over u of (f - r V + b V' + a V'') = 0`` holds at the nodes of
each panel, and V and V' are continuous at the edges. Where the noise does not vanish, V is smooth
between thresholds, so a few panels do the work of thousands of nodes. A result stands only if it
satisfies the whole variational inequality within a bounded error. Otherwise the method raises
`Declined`, and the monotone grids take over.
"""

SUPPORTS = frozenset(
    {"one state", "no horizon", "controls", "stopping", "singular controls", "impulses"}
)
ITERATES = False
