"""Harvest a population that grows logistically in a random environment (Alvarez and Shepp, 1998).

The stock follows dX = r X (1 - X/K) dt + sigma X dW - dZ, and the harvest Z is to have the largest
discounted total. The solver finds the policy; simulation checks its value, and prices the textbook
rule of holding the stock at K/2, which gives the largest sustainable yield without noise.
"""

from pathlib import Path

import numpy as np

import hjb

problem = hjb.ControlProblem(
    sense="max",
    parameters={"r": 0.6, "K": 100, "sigma": 0.3, "delta": 0.25},
    discount="delta",
    states={"x": hjb.State((0, np.inf), drift="r*x*(1 - x/K)", volatility="sigma*x")},
    singular=[hjb.Singular(name="harvest", direction={"x": -1}, payoff=1)],
    report={"worth": {"of": "value", "at": {"x": 20}}, "harvest_above": {"of": "thresholds"}},
)
solution = hjb.solve(problem)
print(solution)

best = hjb.simulate(solution, paths=4000).report()["worth"][0]
textbook = hjb.simulate(problem, policy={"harvest": "x >= K/2"}, paths=4000).report()["worth"][0]
print(f"\nSimulated worth of that policy:      {best}")
print(f"Simulated worth of harvesting at K/2: {textbook}")

Path("out").mkdir(exist_ok=True)
solution.plot("out/harvest.png", window=(0, 60))
print("\nThe plot is in out/harvest.png")
