"""Several states, a horizon and no decision but when to stop, by alternating directions."""

SUPPORTS = frozenset(
    {
        "several states",
        "horizon",
        "stopping",
        "jumps",
        "regime changes",
        "no noise",
        "dates",
        "computed regimes",
    }
)
ITERATES = False
