"""A first policy that brings the state back, for a long-run average with an unstable drift.

Policy iteration keeps a stabilising policy stabilising (Kleinman, 1968). From any other it finds
the way back only under a discount so small that it takes hundreds of steps.
"""

import numpy as np

from hjb._solvers.control.discrete.scheme import Scheme

_LAYER = 4  # nodes beside a cut, whose drift may lead outward because the cut reflects for free
_SIZES = np.outer(2.0 ** np.arange(-30, 130), (1, -1)).reshape(-1, 1)  # of a control, least first
_INWARD = 0.5  # of the outward drift: the inward one that replaces it


@np.errstate(all="ignore")
def stabilise(scheme: Scheme) -> bool:
    """Turn back a single state's drift where it leads on to a cut. Return whether any was."""
    generator, mesh = scheme.generator, scheme.mesh
    if (search := generator.search) is None or len(mesh.axes) > 1:
        return False
    state, changed = mesh.process.states[0], False
    for face in generator.turning_cuts:
        outward = face.side * generator.motion.drift[0]
        inward_order = (outward > 0).reshape(mesh.shape)[:, :: -face.side]
        runs = np.logical_and.accumulate(inward_order, axis=1)
        nodes = np.flatnonzero((runs & (runs.sum(axis=1) > _LAYER)[:, None])[:, :: -face.side])
        for k, (name, bounds) in enumerate(zip(search.names, search.ranges, strict=True)):
            if not len(nodes) or name not in state.drift.uses or bounds.choices is not None:
                continue
            trials = [choice[nodes] for choice in search.choice]
            trials[k] = np.clip(_SIZES, bounds.lo[nodes], bounds.hi[nodes])
            values = generator.values(trials, nodes)
            good = face.side * state.drift.evaluate(values) <= -_INWARD * outward[nodes]
            good = good & np.isfinite(scheme.terms.running.evaluate(values))
            found, least = good.any(axis=0), trials[k][good.argmax(axis=0), np.arange(len(nodes))]
            search.choice[k][nodes[found]] = least[found]
            nodes, changed = nodes[~found], changed or bool(found.any())
    if changed:
        generator.assemble()
    return changed
