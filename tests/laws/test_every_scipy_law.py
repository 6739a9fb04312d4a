"""Every law of scipy.stats, at its documented example parameters, shifted and scaled."""

import math
import warnings
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete

import hjb

#: SciPy takes up to milliseconds for one value of these densities.
SLOW = {"ksone", "kstwo", "levy_stable", "studentized_range"}
EXAMPLES = [
    pytest.param(name, shapes, id=name, marks=[pytest.mark.slow] * (name in SLOW))
    for name, shapes in distcont + distdiscrete
    if isinstance(name, str)
]
#: SciPy finds the mean of these by quadrature to 1e-8, so it is integrated more closely here.
ROUGH_MEAN = {"exponpow", "exponweib", "genexpon", "gompertz", "halfgennorm", "johnsonsb"}
ROUGH_MEAN |= {"kappa4", "ksone", "powerlognorm", "recipinvgauss"}
INFINITE_MEAN = {"alpha", "foldcauchy", "halfcauchy", "kappa3", "levy"}


def placed(name, shapes):
    """Return the law's table and SciPy's own object, moved above 0 if it has a least value."""
    family = getattr(stats, name)
    given = dict(zip((family.shapes or "").replace(",", " ").split(), shapes, strict=True))
    scale = {"scale": 2.7} if isinstance(family, stats.rv_continuous) else {}
    least = float(family(**given, **scale).support()[0])
    given |= {"loc": 0.3 - (least if -math.inf < least < 0 else 0), **scale}
    return {"law": name, **given}, family(**given)


def reference_mean(name, theirs):
    """Return the mean and its error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name not in ROUGH_MEAN:
            return float(theirs.mean()), 1e-13 * float(theirs.mean())
        edges = theirs.isf([1, 0.999, 0.5, 1e-3, 1e-7, 1e-11, 1e-15])
        parts = [integrate.quad(theirs.sf, *e, epsabs=1e-12, epsrel=0) for e in pairwise(edges)]
    total, error = np.sum(parts, axis=0)
    return edges[0] + total, error + 1e-13 * total


def ruin_from_zero(size, premium):
    problem = hjb.RuinProblem(premium=premium, claims=[{"rate": 1.5, "size": size}])
    return hjb.solve(problem).ruin_probability(0)


@pytest.mark.parametrize(("name", "shapes"), EXAMPLES)
def test_ruin_from_zero_is_rate_times_mean_over_premium(name, shapes):
    spec, theirs = placed(name, shapes)
    if name == "vonmises":
        with pytest.raises(hjb.InputError, match="vonmises is a law of angles"):
            ruin_from_zero(spec, 10)
    elif theirs.cdf(-1e-9) > 0:
        with pytest.raises(hjb.InputError, match=r"size.*negative"):
            ruin_from_zero(spec, 10)
    elif name in INFINITE_MEAN:
        with pytest.warns(hjb.HJBWarning, match="Ruin is certain"):
            assert ruin_from_zero(spec, 1e6).value == 1
    else:
        mean, doubt = reference_mean(name, theirs)
        found = ruin_from_zero(spec, 1.5 * mean / 0.8)
        assert abs(found.value - 0.8) <= found.error + doubt / mean < 1e-6
