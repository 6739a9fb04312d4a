"""Laws that are fitted to a sample: a whole family, or a generalised Pareto tail."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping

import numpy as np

from hjb._errors import InputError, suggest, warn

from .atoms import Atoms
from .discrete import Discrete
from .families import Lomax
from .law import Law
from .likelihood import Fit, maximum_likelihood, parameter_names
from .mix import law_mix
from .scipy_laws import named_family
from .truncated import law_between

_FEWEST_EXCESSES = 10  # the shape's standard error is (1 + c) / sqrt(n): 0.5 for c = 0.5 here
_FEW_EXCESSES = 30
_TAKEN_AS_EXACT = (
    "The stated errors take the fitted parameters as exact. Their standard errors usually matter "
    "far more."
)
_EVERYWHERE = -math.inf, math.inf

Builder = Callable[[Mapping[str, object]], Law]
"""Makes a law from its table."""


def fitted(
    name: str,
    sample: Law,
    fixed: Mapping[str, float],
    within: tuple[float, float] | None,
    key: str,
    build: Builder,
) -> Law:
    """Return the likeliest law of a family, with the likelihood and the law cut to `within`."""
    family, whole = named_family(name, f"{key}.fit"), _checked(sample, f"{key}.to")
    names = parameter_names(family)
    for other in fixed.keys() - set(names):
        raise InputError(f"{key}.fix.{other} is not a parameter of {name}. {suggest(other, names)}")
    if not hasattr(family, "pdf"):
        fixed = {"loc": 0.0, **fixed}
    if not (free := [name for name in names if name not in fixed]):
        raise InputError(f"{key}.fix leaves nothing to fit. Free a parameter, or use law.")
    used = _checked(law_between(whole, *within, f"{key}.between"), key) if within else whole
    if len(used.atoms[0]) < len(free):
        raise InputError(
            f"{key}.to has too few different amounts ({len(used.atoms[0])}) to fit "
            f"{', '.join(free)}. Give more, or fix a parameter."
        )
    fit = maximum_likelihood(family, _counted(used), fixed, within or _EVERYWHERE, key)
    law = build({"law": name, **fit.parameters})
    what = f"{name} to {used.observations} amounts"
    if within:
        law = law_between(law, *within, f"{key}.between")
        what += f" of {whole.observations}, given that they are above {within[0]:g}"
        what += f" and up to {within[1]:g}" * (within[1] < math.inf)
    return _described(law, used, what, fit, key)


def spliced(sample: Law, threshold: float, key: str, build: Builder) -> Law:
    """Return the sample up to `threshold`, and a fitted generalised Pareto tail beyond it."""
    whole = _checked(sample, f"{key}.splice")
    counted = _counted(whole)
    above = counted.values > threshold
    excesses = Atoms(counted.values[above] - threshold, counted.weights[above])
    count = round(excesses.mass)
    if len(excesses) < _FEWEST_EXCESSES:
        enough = len(counted) > _FEWEST_EXCESSES
        raise InputError(
            f"{key}.above is {threshold:g}, which leaves too few excesses: {len(excesses)} "
            f"different amounts, where a tail needs {_FEWEST_EXCESSES}. "
            + (
                f"Put it below {counted.values[-_FEWEST_EXCESSES]:g}."
                if enough
                else "Give more claims."
            )
        )
    if count < _FEW_EXCESSES:
        warn(f"{key}: the tail rests on only {count} excesses. Mind its standard errors.")
    family = named_family("genpareto", key)
    fit = maximum_likelihood(
        family, excesses, {"loc": 0.0}, _EVERYWHERE, key, "Try another threshold."
    )
    shape, scale = fit.parameters["c"], fit.parameters["scale"]
    if shape > 1e-6:  # the same law, with formulas
        tail: Law = Lomax(1 / shape, threshold, scale / shape)
    else:
        tail = build({"law": "genpareto", "c": shape, "loc": threshold, "scale": scale})
    body = Atoms(counted.values[~above], counted.weights[~above])
    law = law_mix([Discrete(body), tail], [body.mass, excesses.mass]) if len(body) else tail
    what = f"genpareto to the {count} excesses over {threshold:g}, of {whole.observations} amounts"
    return _described(law, whole, what, fit, key)


def _checked(sample: Law, key: str) -> Discrete:
    if not isinstance(sample, Discrete) or not sample.observations:
        raise InputError(
            f"{key} must be a sample: a claims file, a list of amounts, or values whose weights "
            "are whole numbers. It may be selected by between, or changed by map."
        )
    return sample


def _counted(sample: Discrete) -> Atoms:
    values, weights = sample.atoms
    return Atoms(values, np.rint(weights * sample.observations))


def _described(law: Law, sample: Discrete, what: str, fit: Fit, key: str) -> Law:
    def shown(name: str) -> str:
        error = fit.errors.get(name)
        if error is None:
            return f"{name} = {fit.parameters[name]:g} (fixed)"
        basis = (
            "set by the end of the sample" if math.isnan(error) else f"standard error {error:.3g}"
        )
        return f"{name} = {fit.parameters[name]:.6g} ({basis})"

    parameters = ", ".join(map(shown, fit.parameters))
    note = f"Fitted {what}: {parameters}; log-likelihood {fit.log_likelihood:.8g}."
    if law.tail_index <= 1:
        warn(
            f"{key}: the fitted tail has no mean, since its index is {law.tail_index:.3g}. Only "
            "quantiles, probabilities and layers with a limit are finite."
        )
    law = copy.copy(law)
    law.notes, law._data = (*sample.notes, note, _TAKEN_AS_EXACT), sample
    return law
