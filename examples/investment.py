"""Reinsurance with the option to invest in lower risk (Chen and Li, 2010).

Solves the problem numerically, prints it beside the explicit solution, and redraws Figure 1.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hjb

problem = hjb.model("technology-investment")
solution = hjb.solve(problem, tol=1e-8, window={"x": (0, 2)})
comparison = hjb.compare(solution)
print(comparison)

# Without the option the insurer only reinsures; after investing it is in the regime "after".
x = np.linspace(0, 2, 201)
cost = problem.model_parameters["cost"]
never = hjb.solve(hjb.model("proportional-reinsurance"), window={"x": (0, 2)})
at_once = solution.value(x=np.maximum(x - cost, 0), regime="after")
threshold = float(solution.thresholds())

figure = Figure(figsize=(6.4, 4.2), layout="constrained")
axes = figure.subplots()
axes.plot(x, solution.value(x=x), label="$V$: invest at the best time", zorder=3)
axes.plot(x, never.value(x=x), "--", label="$W_1$: never invest")
axes.plot(x, at_once, "-.", label="$V_2$: invest at once")
axes.axvline(threshold, color="0.5", linestyle=":", label=f"threshold $x_c$ = {threshold:.6f}")
axes.set(xlabel="surplus $x$", ylabel="probability of ruin", xlim=(0, 2), ylim=(0, 1.03))
axes.legend(frameon=False)

path = Path("out/figure1.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=150)
print(f"\nFigure 1 is in {path}")
