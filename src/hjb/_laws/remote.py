"""Moments of a mapped loss that lie where its density underflows, or its power overflows.

A Lomax law of index 1.5 that is capped at 1e140 has its second moment near the cap, where the
density is 1e-350. No table holds that, so the integrand is formed in logarithms.
"""

from __future__ import annotations

import math

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import Coefficient

from .density import doublings, require_known
from .law import Law
from .mix import continuous_part
from .table import EPS, Array, fit, panel_integrals

LEAST_DENSITY = 1e-305
"""Nearer to underflow, a density loses its digits."""

_TRUSTED = 1e-280  # a table's higher coefficients underflow before its values do
_LAST = 1e307  # a panel's width and middle are still numbers
_LOG_LARGEST = math.log(np.finfo(float).max)


def remote_moment(law: Law, function: Coefficient, cuts: Array, order: float) -> float | None:
    """Return E[function(X)**order], or None if the tables of the pieces between `cuts` hold it."""
    cuts = cuts[np.isfinite(cuts)]
    if not law._continuous or not cuts.size or law._right.rate > 0:
        return None
    share, smooth = continuous_part(law)

    def log_power(x: Array) -> tuple[Array, Array]:
        values = np.broadcast_to(function.evaluate({"size": x}), x.shape)
        return order * np.log(np.abs(values)), np.sign(values) ** order

    top = cuts[-1:]
    if top[0] <= smooth.quantile(0.5) or top[0] >= smooth.support[1]:
        return None
    if smooth.pdf(top)[0] > _TRUSTED and log_power(top)[0][0] < -math.log(_TRUSTED):
        return None
    table = smooth._density

    def log_pdf(x: Array) -> Array:
        logs, far, beyond = smooth._log_pdf(x), table.far[1], x > table.edges[-1]
        if far is not None:
            logs = np.where(beyond & ~(logs > math.log(_TRUSTED)), far.log_pdf(x), logs)
        # Beside a pole only the table has the right mass.
        held = table.pdf(x)
        return np.where(~beyond & (x >= table.edges[0]) & (held > _TRUSTED), np.log(held), logs)

    edges = np.concatenate([table.edges, cuts, doublings(table.edges[-1], _LAST)])
    edges = np.unique(edges[edges <= min(smooth.support[1], _LAST)])
    middles = edges[:-1] + np.diff(edges) / 2
    densities = log_pdf(middles)
    terms = log_power(middles)[0] + densities + np.log(np.diff(edges))
    terms = np.where(np.isnan(terms), -math.inf, terms)
    peak = terms.max()
    lost = (densities < math.log(_TRUSTED)) | (log_power(middles)[0] > -math.log(_TRUSTED))
    if not (terms[lost] > peak + math.log(EPS)).any():
        return None

    def scaled(x: Array) -> Array:
        logs, signs = log_power(x)
        # The factor keeps the integrand, which is about 1/x at its peak, clear of underflow.
        return signs * np.exp(logs + log_pdf(x) - peak + lift)

    lift = math.log(max(abs(middles[terms.argmax()]), 1.0)) / 2
    found = fit(scaled, edges, closed=False, floor=EPS**2)
    total = math.fsum(panel_integrals(found.edges, found.series))
    # What lies beyond the floats goes on as the power that is seen at their end.
    before, last = scaled(edges[-1] * np.array([0.5, 1.0])) * edges[-1] * np.array([0.5, 1.0])
    rest = 0.0
    if last > 0 and math.isinf(smooth.support[1]):
        rest = last / math.log2(before / last) if before > last else math.inf
    if math.isinf(rest) or top[0] > edges[-1] / 2:
        require_known(order, abs(total), math.inf)
    size = np.log(share * abs(total + rest)) + peak - lift
    if not size < _LOG_LARGEST:
        raise SolveError(
            f"A law's moment of order {order:g} is too large for floating point. Cap the law at a "
            "smaller amount."
        )
    x, weights = law.atoms
    logs, signs = log_power(x)
    return math.copysign(math.exp(size), total + rest) + float(
        signs @ np.exp(logs + np.log(weights))
    )
