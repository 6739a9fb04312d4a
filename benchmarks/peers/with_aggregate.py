"""aggregate's FFT, on a lattice whose step is chosen knowing the answer."""

import numpy as np
from aggregate import Aggregate


def layer(log2):
    """The step divides the limit, and the lattice just holds the totals that would wrap round."""
    hits = 100 * (1 + 20 / 10) ** -2.5

    def solve():
        total = Aggregate(
            "layer",
            exp_en=hits,
            exp_attachment=20,
            exp_limit=30,
            sev_name="lomax",
            sev_a=2.5,
            sev_scale=10,
            freq_name="poisson",
        )
        total.update(log2=log2, bs=30 * 8 / 2**log2, padding=1, force_severity=True)
        ceded, reinstated = (np.minimum(total.xs, top) @ total.agg_density for top in (90, 60))
        beyond = 1 - total.agg_density.sum()
        return [(ceded + 90 * beyond) / (1 + (reinstated + 60 * beyond) / 30)]

    return solve


def quantile(log2):
    """With less padding, the totals that wrap round leave a relative error above 1e-6."""

    def solve():
        total = Aggregate(
            "year", exp_en=100, sev_name="lognorm", sev_a=2, sev_scale=1, freq_name="poisson"
        )
        total.update(log2=log2, bs=8192 / 2**log2, padding=2, normalize=False)
        return [np.interp(0.999, np.cumsum(total.agg_density), total.xs + total.bs / 2)]

    return solve


ENTRIES = {
    "reinstatements": {"log2": (layer, list(range(10, 15)))},
    "year-quantile": {"log2": (quantile, list(range(15, 20)))},
}
