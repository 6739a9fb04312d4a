"""Print the table of combinations.md, from what each method declares that it supports."""

from hjb._solvers.control import criteria, methods
from hjb._solvers.control.equation.needs import FRAMES

TITLES = {
    "collocation": "Collocation",
    "stationary": "Halving grids",
    "horizon": "Time steps",
    "splitting": "Alternating directions",
    "tensor": "Tensor grids",
    "chain": "Finite chain",
    "equilibrium": "Equilibrium",
}


def table():
    """Return a row for each kind of term, and a column for each method and each criterion."""
    columns = {TITLES[m.__name__.rpartition(".")[2]]: m.SUPPORTS for m in methods.METHODS}
    terms = sorted(frozenset().union(*columns.values()), key=lambda t: (t not in FRAMES, t))
    rows = [["The problem has", *columns], ["---", *[":-:"] * len(columns)]]
    rows += [[term, *("✓" * (term in own) for own in columns.values())] for term in terms]
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    lines += ["", "| Criterion | Goes with |", "|---|---|"]
    lines += [f"| {name} | {', '.join(sorted(own))} |" for name, own in criteria.GOES_WITH.items()]
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
