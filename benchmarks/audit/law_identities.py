"""Laws and retention problems that belong to no family: checked by identities and restatements.

A law is put together at random, and the problem is stated in other units and in a roundabout way.
The truth is an identity that holds for every law, or the answer to the plain statement.
"""

import math
import warnings

import numpy as np
from scipy import special

import hjb
from benchmarks.audit._restated import any_law, log_uniform, opaque, pick, restated, simple
from benchmarks.harness import Case

#: A target that every law meets, for problems in which only a premium is asked.
ANY = {"type": "profit-target", "target": -1, "confidence": 0.5}


def draw(rng: np.random.Generator) -> Case:
    unit, tol = pick(rng, 1.0, log_uniform(rng, 1e-6, 1e9)), log_uniform(rng, 1e-7, 1e-4)
    check = pick(rng, ruin_at_zero, ruin_restated, whole_premium, distorted, retention_restated)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hjb.HJBWarning)
        problem, truth, doubt = check(rng, unit)
        return Case(check.__name__, problem.replace(solver={"tol": tol}), truth, doubt)


def with_zeros(rng, size, rate):
    """Return the same stream of claims, in which most may be of size 0."""
    kept = pick(rng, 1.0, log_uniform(rng, 1e-9, 1))
    return {"rate": rate / kept, "size": {"mix": [size, [0.0]], "weights": [kept, 1 - kept]}}


def plain_answers(problem):
    """Return the answers with the errors that they can reach, and the largest relative one."""
    for tol in (1e-10, 1e-8, 1e-6):
        try:
            answers = hjb.solve(problem, tol=tol).report()
        except hjb.SolveError:
            if tol == 1e-6:
                raise
        else:
            break
    values, errors = (
        np.concatenate([getattr(a, k) for a in answers.values()]) for k in ("value", "error")
    )
    sized = np.isfinite(values) & (values != 0)
    doubt = float((errors[sized] / np.abs(values[sized])).max(initial=1e-13))
    return {name: answer.value for name, answer in answers.items()}, doubt


def ruin_at_zero(rng, unit):
    """The probability of ruin from 0 is rate * mean / premium."""
    law, chance = any_law(rng), rng.uniform(0.05, 0.98)
    claims = with_zeros(rng, restated(rng, law.spec, unit), 1 / law.mean)
    report = {"ruin": {"of": "ruin_probability", "at": {"x": 0}}}
    problem = hjb.RuinProblem(premium=unit / chance, claims=[claims], report=report)
    return problem, {"ruin": [chance]}, 2e-13


def ruin_restated(rng, unit):
    law, loading = any_law(rng), log_uniform(rng, 0.03, 3)
    # The mean of the first fall below the start is a length on which ruin varies.
    x = float(hjb.to_law(law.spec).isf(1e-3 * hjb.to_law(law.spec).sf(0))) + law.mean
    x *= np.array([0.03, 1]) * rng.uniform(0.5, 2)

    def problem(claims, unit):
        report = {"ruin": {"of": "ruin_probability", "at": {"x": unit * x}}}
        return hjb.RuinProblem(premium=(1 + loading) * unit, claims=[claims], report=report)

    truth, doubt = plain_answers(problem({"rate": 1 / law.mean, "size": law.spec}, 1.0))
    claims = with_zeros(rng, restated(rng, law.spec, unit), 1 / law.mean)
    return problem(claims, unit), truth, doubt


def premium_of(loss, distortion, loading=0.0):
    return hjb.RetentionProblem(
        loss=loss,
        treaty="stop-loss",
        premium={"loading": loading, "distortion": distortion},
        criterion=ANY,
        report={"premium": {"of": "ceded_premium", "at": {"retention": 0}}},
    )


def whole_premium(rng, unit):
    """The premium on the whole loss is its loaded mean, however the identity is written."""
    law, loading = any_law(rng), rng.uniform(0, 1)
    identity = pick(rng, "s", "1 - (1 - s)", "sqrt(s)**2", "log(exp(s))", lambda s: 1 - (1 - s))
    problem = premium_of(restated(rng, law.spec, unit), identity, loading)
    return problem, {"premium": [(1 + loading) * unit * law.mean]}, 2e-13


def dual_power(rng, k):
    return pick(
        rng,
        {"dual_power": k},
        f"1 - (1 - s)**{k!r}",
        f"1 - exp({k!r}*log(1 - s))",
        lambda s: 1 - (1 - s) ** k,
        lambda s: opaque(lambda v: 1 - (1 - v) ** k)(s),
    )


def wang(rng, shift):
    return pick(
        rng,
        {"wang": shift},
        f"1 - normal_cdf(normal_quantile(1 - s) - {shift!r})",
        lambda s: special.ndtr(special.ndtri(s) + shift),
    )


def power(rng, p):
    return pick(
        rng, {"power": p}, f"exp({p!r}*log(s))", f"(1 - (1 - s))**{p!r}", lambda s: np.power(s, p)
    )


def distorted(rng, unit):
    """A distortion turns some laws into others whose means are known."""
    k, p, s = log_uniform(rng, 0.5, 10), rng.uniform(0.3, 1), rng.uniform(0.2, 2)
    index, tail = 1 + log_uniform(rng, 0.05, 4), log_uniform(rng, 1e-9, 0.5)
    expon, lomax = {"law": "expon"}, {"law": "lomax", "c": index}
    capped = pick(rng, f"min(s/{tail!r}, 1)", f"1 - max(1 - s/{tail!r}, 0)")
    step = pick(rng, f"s > {tail!r}", lambda s: 1.0 * (s > tail))
    spec, distortion, premium = pick(
        rng,
        (expon, dual_power(rng, k), special.digamma(k + 1) + np.euler_gamma),
        (lomax, dual_power(rng, k), k * special.beta(1 - 1 / index, k) - 1),
        ({"law": "lognorm", "s": s}, wang(rng, p), math.exp(s * p + s**2 / 2)),
        ({"law": "lomax", "c": index / p}, power(rng, p), 1 / (index - 1)),
        ({"law": "weibull_min", "c": s}, power(rng, p), math.gamma(1 + 1 / s) / p ** (1 / s)),
        ({"law": "geom", "p": 1 - p / 2}, power(rng, p), 1 / (1 - (p / 2) ** p)),
        (lomax, capped, index / (index - 1) * tail ** (-1 / index) - 1),
        (lomax, step, tail ** (-1 / index) - 1),
        (lomax, "s*(1 - log(s))", 1 / (index - 1) + index / (index - 1) ** 2),
        (
            {"law": "binom", "n": 500, "p": p / 9},
            f"{p!r}*s + {1 - p!r}*(s > 0)",
            500 * (p * p / 9 + 1 - p),
        ),
    )
    return premium_of(restated(rng, spec, unit), distortion), {"premium": [unit * premium]}, 2e-13


def retention_restated(rng, unit):
    law, share = pick(rng, simple, any_law)(rng), rng.random() < 0.15
    k, p = (
        rng.uniform(1, 3),
        rng.uniform(min(1.2 / law.index, 0.97), 1) if law.index < 2 else rng.uniform(0.7, 1),
    )
    plain, other = pick(
        rng,
        ("s", lambda s: s),
        ({"dual_power": k}, dual_power(rng, k)),
        ({"power": p}, power(rng, p)),
        ({"wang": k / 10}, wang(rng, k / 10)),
    )
    parties = {
        party: {"measure": pick(rng, "var", "tvar"), "tail": log_uniform(rng, 1e-4, 0.2)}
        for party in ("insurer", "reinsurer")
    }
    joint = {"type": "joint-risk", "weight": rng.uniform(0.5, 1), **parties}
    target = {
        "type": "profit-target",
        "target": -rng.uniform(0.1, 3) * law.mean,
        "confidence": 0.99,
    }
    criterion, loading = pick(rng, joint, joint, target), log_uniform(rng, 0.02, 2)

    def problem(loss, distortion, unit):
        return hjb.RetentionProblem(
            loss=loss,
            treaty="quota-share" if share else "stop-loss",
            premium={"loading": loading, "distortion": distortion},
            criterion={**criterion, "target": unit * target["target"]}
            if criterion is target
            else joint,
            report={name: {"of": name} for name in ("retention", "objective")},
        )

    truth, doubt = plain_answers(problem(law.spec, plain, 1.0))
    truth["retention"] = truth["retention"] * (1 if share else unit)
    truth["objective"] = truth["objective"] * (unit if criterion is joint else 1)
    return problem(restated(rng, law.spec, unit), other, unit), truth, doubt
