"""From a messy spreadsheet of claims to a retention and the capital for one year.

The claims are generated, and saved as a continental spreadsheet would save them: a title, a padded
heading, semicolons, decimal commas, euro signs, blank rows, a Windows code page and a total.
"""

from pathlib import Path

import numpy as np

import hjb

YEARS, COUNT = 10, 400
path = Path("out/claims.csv")
path.parent.mkdir(exist_ok=True)


def euros(amount):
    """Write 1234.5 as ``1.234,50 €``."""
    return f"{amount:,.2f} €".translate(str.maketrans(",.", ".,"))


amounts = np.random.default_rng(1).lognormal(9, 1.3, COUNT).round(2)
lines = ["Feuerschäden 2015–2024", "", "Nr.;Jahr;  Schaden ;Bemerkung"]
for i, amount in enumerate(amounts):
    remark = "Großschaden" if amount > 100_000 else ""
    lines.append(f"{i + 1};{2015 + i * YEARS // COUNT};{euros(amount)};{remark}")
    if (i + 1) % (COUNT // YEARS) == 0:
        lines.append(";;;")
lines.append(f"Total;;{euros(amounts.sum())};")
path.write_text("\n".join(lines), encoding="cp1252", newline="\r\n")

# 1. Read the claims. Without `totals`, the last row is an error that names it.
claim = hjb.to_law({"file": path, "column": "Schaden", "totals": "drop"})
print(*claim.notes, sep="\n")
rate = COUNT / YEARS

# 2. How much of a year's total to keep: weigh its tail against a reinsurer's price, which rises
# toward the tail.
cover = hjb.solve(
    hjb.RetentionProblem(
        loss={"compound": claim, "count": {"law": "poisson", "mu": rate}},
        treaty="stop-loss",
        premium={"loading": 0.5, "distortion": {"power": 0.7}},
        criterion={
            "type": "joint-risk",
            "weight": 1,
            "insurer": {"measure": "tvar", "tail": 0.005},
            "reinsurer": {"measure": "tvar", "tail": 0.005},
        },
    ),
    tol=1e-4,
)
print(f"\n{cover.advice}")

# 3. The capital that keeps the chance of ruin within a year to 0.5%: with no cover, and with each
# claim capped by a treaty that is priced at 1.4 times what it is expected to pay.
surplus = hjb.RuinProblem(
    parameters={"rate": rate, "cap": amounts.max()},
    laws={"gross": claim, "kept": {"of": "gross", "map": "min(size, cap)"}},
    premium="rate*(1.2*mean(gross) - 1.4*(mean(gross) - mean(kept)))",
    claims=[{"rate": "rate", "size": "kept"}],
    solver={"tol": 1e-3},
)
print("\nCapital for one year")
capital = {}
for label, problem in (("no cover", surplus), ("cap 50,000", surplus.with_parameters(cap=50_000))):
    capital[label] = hjb.solve(problem).capital(probability=0.005, horizon=1)
    print(f"  {label:12}{capital[label]}")
