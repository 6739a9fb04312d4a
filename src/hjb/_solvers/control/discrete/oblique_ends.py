"""Ends that push the state back at a slant: ``V_k + sum(along_j V_j) = slope``.

The stencil takes the slope beyond a face with the weight ``2 a / h + b``, where b is the outward
drift: that is the rate at which the chain gathers local time there (Kushner and Dupuis). The other
terms of the condition are thus a drift along the face, at that rate times `along`. It is upwinded
like any other, so the scheme stays monotone. The condition, differentiated along the face, also
gives the mixed derivatives there.
"""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Motion
from hjb._expressions import derivative
from hjb._solvers.control.discrete.faces import Face, faces
from hjb._solvers.control.discrete.mesh import Mesh


class ObliqueEnd:
    """One such face at a time t.

    Attributes
    ----------
    along : dict
        For other axes, the factor of the slope along them at each node; 0 off the face.
    """

    def __init__(self, mesh: Mesh, face: Face, t: float) -> None:
        names, x = mesh.process.names, mesh.axes[face.axis]
        self.axis, self.side = face.axis, face.side
        self.width = x[1] - x[0] if face.side < 0 else x[-1] - x[-2]
        at = mesh.at(face.nodes, t)

        def on_face(tree: Any) -> NDArray:
            found = np.zeros(mesh.size)
            with np.errstate(all="ignore"):
                found[face.nodes] = np.nan_to_num(tree.evaluate(at), posinf=0.0, neginf=0.0)
            return found

        trees = {names.index(name): c.tree for name, c in face.end.along.items()}
        self.along = {j: on_face(tree) for j, tree in trees.items()}
        self._turning = {
            (i, j): on_face(derivative(tree, name))
            for (j, tree), (i, name) in itertools.product(trees.items(), enumerate(names))
        }

    def slide(self, motion: Motion, nodes: Any) -> Motion:
        """Return the `motion` at some nodes, with what the push adds to it on the face."""
        k, (drift, diffusion) = self.axis, map(list, motion[:2])
        covariance = dict(motion.covariance)
        rate = np.maximum(2 * diffusion[k] / self.width + self.side * drift[k], 0.0)
        for j, along in self.along.items():
            drift[j] = drift[j] - self.side * rate * along[nodes]
            for pair, c in motion.covariance.items():
                if k in pair:
                    i = sum(pair) - k
                    drift[j] = drift[j] - c * self._turning[i, j][nodes]
                    if i == j:
                        diffusion[j] = diffusion[j] - c * along[nodes]
                    else:
                        both = min(i, j), max(i, j)
                        covariance[both] = covariance[both] - c * along[nodes]
        return Motion(drift, diffusion, covariance)

    def amend(self, found: dict[tuple[int, ...], NDArray], nodes: Any) -> None:
        """Add the slant to the derivatives across the face, which hold only the given slope."""
        slant = sum(along[nodes] * found[j,] for j, along in self.along.items())
        found[self.axis,] = found[self.axis,] - slant
        found[self.axis, self.axis] = (
            found[self.axis, self.axis] - 2 * self.side * slant / self.width
        )


def oblique_ends(mesh: Mesh, t: float) -> list[ObliqueEnd]:
    """Return the faces of a mesh that push at a slant."""
    if not mesh.process.slants:
        return []
    return [ObliqueEnd(mesh, face, t) for face in faces(mesh) if face.end.along]
