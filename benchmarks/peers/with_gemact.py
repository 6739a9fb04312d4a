"""gemact's tilted FFT with local moments, on a lattice whose step is chosen knowing the answer."""

import numpy as np
from gemact import Frequency, Layer, LossModel, PolicyStructure, Severity


def model(severity, layer, nodes, step, claim_nodes):
    return LossModel(
        frequency=Frequency(dist="poisson", par={"mu": 100}),
        severity=severity,
        policystructure=PolicyStructure(layers=layer),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=nodes,
        n_sev_discr_nodes=claim_nodes,
        sev_discr_step=step,
        tilt=True,
        tilt_value=16 / nodes,
    )


def layer(log2):
    def solve():
        severity = Severity(dist="genpareto", par={"c": 1 / 2.5, "scale": 10 / 2.5})
        terms = Layer(cover=30, deductible=20, n_reinst=2, reinst_percentage=1)
        steps = 2**log2 // 16  # in the limit; a lattice of 8 limits loses 8e-4 of the premium
        return [model(severity, terms, 2**log2, 30 / steps, steps + 1).pure_premium_dist[0]]

    return solve


def quantile(log2):
    def solve():
        severity = Severity(dist="lognormal", par={"shape": 2, "scale": 1})
        step = 16384 / 2**log2
        total = model(severity, Layer(), 2**log2, step, 2**log2).dist[0]
        return [np.interp(0.999, total.cumprobs, total.nodes + step / 2)]

    return solve


ENTRIES = {
    "reinstatements": {"log2": (layer, list(range(9, 18)))},
    "year-quantile": {"log2": (quantile, list(range(12, 20)))},
}
ENTRIES |= {f"{work}-fine": methods for work, methods in ENTRIES.items()}
