"""hjb's entries. The model is stated as a user would, and the only setting is the tolerance."""

from functools import partial

import hjb


def control(model, of="value", **at):
    report = {"answer": {"of": of, "at": at}}
    return hjb.model(model).replace(report=report)


def monthly(model, at, **parameters):
    report = {"answer": {"of": "value", "at": at}}
    return hjb.model(model, dates=12, **parameters).replace(report=report)


def ruin(size):
    report = {"answer": {"of": "ruin_probability", "at": {"x": [10, 100, 1000]}}}
    return hjb.RuinProblem(loading=0.1, claims=[{"rate": 1, "size": size}], report=report)


def convolution():
    return hjb.VolterraProblem(
        domain=(0, 10),
        kernel="exp(-lag)",
        forcing="(sin(x) + cos(x) - exp(-x))/2",
        report={"answer": {"of": "value", "at": {"x": [1, 5, 10]}}},
    )


def year(report, size, reinsurance=None):
    """Return the entry of a loss problem. Stating it is timed too, as it is for the peers."""

    def prepare(tol):
        keys = {"size": size, "count": {"law": "poisson", "mu": 100}, "reinsurance": reinsurance}
        keys |= {"report": {"answer": report}, "solver": {"tol": tol}}
        return lambda: hjb.solve(hjb.LossProblem(**keys)).report()["answer"]

    return {"tol": (prepare, decades(3, 10))}


def entry(state, tolerances):
    def prepare(tol):
        problem = state()
        return lambda: hjb.solve(problem, tol=tol).report()["answer"]

    return {"tol": (prepare, tolerances)}


def decades(first, last):
    return [float(f"1e-{digits}") for digits in range(first, last + 1)]


ENTRIES = {
    "reinsurance": entry(
        partial(control, "proportional-reinsurance", x=[0.5, 1, 2]), decades(2, 9)
    ),
    "dividend-barrier": entry(partial(control, "dividend-barrier", of="thresholds"), decades(2, 9)),
    "firm-cash": entry(partial(control, "firm-cash", of="thresholds"), decades(2, 9)),
    "american-put": entry(
        partial(control, "american-put", s=100), [1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6]
    ),
    "bermudan-put": entry(partial(monthly, "bermudan-put", {"s": 100}), decades(2, 9)),
    "swing-option": entry(
        partial(monthly, "swing-option", {"s": 100, "n": 4}, rights=4), decades(2, 9)
    ),
    "heston-put": entry(
        partial(control, "heston-put", s=10, v=0.0625), [3e-2, 1e-2, 3e-3, 1e-3, 5e-4, 2e-4]
    ),
    "lomax": entry(partial(ruin, {"law": "lomax", "c": 2}), decades(4, 11)),
    "lognormal": entry(
        partial(ruin, {"law": "lognorm", "s": 1.8, "scale": "exp(-1.62)"}), decades(3, 10)
    ),
    "convolution": entry(convolution, decades(4, 12)),
    "reinstatements": year(
        {"of": "premium"},
        {"law": "lomax", "c": 2.5, "scale": 10},
        {"attachment": 20, "limit": 30, "reinstatements": 2},
    ),
    "year-quantile": year({"of": "var", "tail": 0.001}, {"law": "lognorm", "s": 2}),
}
ENTRIES |= {f"{work}-fine": ENTRIES[work] for work in ("reinstatements", "year-quantile")}
