"""What the option to invest means for the insurer of Chen and Li (2010).

How likely is it to invest, and how soon? What does it lose by investing at once? How does the
threshold move with each parameter?
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hjb

# After investing, the chance of ruin is a known exponential. So investing is stopping for that.
parameters = {"eta": 1.2, "theta": 2, "sigma1": 1, "sigma2": 0.8, "cost": 0.2}
surplus = hjb.State((0, np.inf), "a*theta - (theta - eta)", "a*sigma1", hjb.Value(1), hjb.Value(0))
problem = hjb.ControlProblem(
    sense="min",
    parameters=parameters,
    states={"x": surplus},
    controls={"a": (0, 1)},
    stop="min(1, exp(-theta**2/(2*sigma2**2*(theta - eta))*(x - cost)))",
    report={"invest_at": {"of": "thresholds"}},
)
solution = hjb.solve(problem, window={"x": (0, 1)})
threshold = solution.thresholds()
x = float(threshold) * np.linspace(0.01, 1, 100)

chance = solution.expectation(stop=1, x=x)
decided = solution.expectation(running=1, x=x)
at_once = solution.policy_value({"a": 1, "stop": True}, x=x)
best = solution.value(x=x)

names = list(parameters)
slopes = {name: solution.sensitivity("invest_at", to=name) for name in names}

print(f"The insurer invests at a surplus of {threshold[0]}.\n")
print(f"{'surplus':>8}  {'chance of investing':<24}{'time to that or ruin':<24}more ruin at once")
for k in range(29, len(x), 20):
    loss = hjb.Estimate(at_once.value[k] - best.value[k], at_once.error[k] + best.error[k])
    print(f"{x[k]:8.4f}  {chance[k]!s:<24}{decided[k]!s:<24}{loss}")
print("\nThe derivative of the threshold in each parameter:")
for name, slope in slopes.items():
    print(f"{name:>8}  {slope[0]}")

figure = Figure(figsize=(8.4, 6), layout="constrained")
(first, second), (third, fourth) = figure.subplots(2, 2)
first.plot(x, chance.value)
first.set(xlabel="surplus $x$", title="Chance of investing")
second.plot(x, decided.value)
second.set(xlabel="surplus $x$", title="Expected time until investing or ruin")
third.plot(x, at_once.value - best.value)
third.set(xlabel="surplus $x$", title="Chance of ruin added by investing at once")
sizes = [parameters[name] / float(threshold) for name in names]
fourth.barh(names, [size * float(slopes[name]) for name, size in zip(names, sizes, strict=True)])
fourth.axvline(0, color="0.3", linewidth=0.8)
fourth.set(xlabel="per cent, for one per cent of the parameter", title="Change of the threshold")

path = Path("out/investment_questions.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=150)
print(f"\nThe figure is in {path}")
