"""An end with a value g, where the opponent or the value has a part in whether the state leaves.

A pair of controls that leaves is worth g at once, and any other continues. So the equation there is
``max over u of min over w of (g - V if (u, w) leaves, else H(u, w)) = 0``. The opponent's reply for
H alone knows nothing of that, so it also tries to leave, to stay, and only just to stay.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Motion
from hjb._expressions import degree
from hjb._solvers.control.discrete.faces import Face, Wall
from hjb._solvers.control.discrete.generator import Generator

_SCAN = 9  # trials of the opponent's control
_FAR = 1e6  # times the likely size of an unbounded control: enough to outdo any moderate one
_BISECTIONS = 48  # which leave rounding
_INSIDE = 1e-13  # of a bracket: what keeps a root of the drift from leaving by rounding


class Contest:
    """The contest for a `face`, on which the control with index `k` acts besides ours.

    That is the opponent's, or else the tangent of the value, whose only trial is the guess.
    """

    def __init__(self, generator: Generator, face: Face, wall: Wall, k: int) -> None:
        search, mesh = generator.search, generator.mesh
        assert search is not None
        self._generator, self._k, self.face, self.wall = generator, k, face, wall
        self._range, self._name = search.ranges[k], search.names[k]
        self._start, state = self._range.reference(), mesh.process.states[face.axis]
        self._linear = degree(state.drift.tree, [self._name]) <= 1
        self._linear &= self._name not in state.volatility.uses
        self._opposed = generator.terms.controls[k].role == "opponent"
        tangents = {control.name for control in generator.terms.of_role("tangent")}
        self._recursive = not tangents.isdisjoint(state.drift.uses)

    @functools.cached_property
    def _paid(self) -> NDArray:
        """The signed value of leaving, at the face's nodes among all."""
        generator, face = self._generator, self.face
        assert face.end.data is not None
        paid, place = np.zeros(generator.mesh.size), generator.values(None, face.nodes)
        paid[face.nodes] = generator.terms.sign * face.end.data(**place)
        return paid

    def _trials(self, nodes: NDArray) -> NDArray:
        """Return values (trial, node) of the opponent's control, from end to end."""
        bounds = self._range
        scan = bounds.scan(self._start[nodes], nodes, _SCAN)
        if np.isfinite(bounds.hi - bounds.lo)[nodes].all():
            return scan
        far = self._start[nodes] + _FAR * np.outer([-1, 1], bounds.unit[nodes])
        return np.concatenate([scan, np.clip(far, bounds.lo[nodes], bounds.hi[nodes])])

    def _motion(self, values: Mapping[str, Any], w: NDArray, nodes: NDArray) -> Motion:
        return self._generator.moving({**values, self._name: w}, nodes)

    def _leaves(self, values: Mapping[str, Any], w: NDArray, nodes: NDArray) -> NDArray:
        leaves: NDArray = self.wall.leaves(self._motion(values, w, nodes)) | np.zeros(w.shape, bool)
        return leaves

    def is_real(self, sampled: Mapping[str, Any]) -> bool:
        """Return whether others have a say, given `sampled` controls of ours on the face."""
        nodes, axis = self.face.nodes, self.face.axis
        trials = self._trials(nodes)[:, None]
        motion, leaves = self._motion(sampled, trials, nodes), self._leaves(sampled, trials, nodes)
        drift, noise, _ = np.broadcast_arrays(motion.drift[axis], motion.diffusion[axis], trials)
        quiet = noise <= self.wall.least_diffusion
        if self._recursive:  # the guess does not show what the value will make of the drift
            return bool(quiet.any())
        sways = (drift != drift[0]) | (noise != noise[0])
        return bool(leaves.any() and not leaves.all() and (quiet & sways.any(axis=0)).any())

    def replies(self, choice: Sequence[NDArray], nodes: NDArray) -> list[NDArray]:
        """Return `choice` with more replies, which have the shape (variant, trial, node)."""
        if not self._opposed:
            return list(choice)
        shape = np.broadcast_shapes(nodes.shape, *(c.shape for c in choice))
        values, own = self._generator.values(choice, nodes), np.broadcast_to(choice[self._k], shape)
        trials = self._trials(nodes)[:, None, None] + np.zeros(shape)
        tried = [own[None], trials]
        if self._range.choices is None:
            distance = np.where(self._leaves(values, trials, nodes), np.inf, np.abs(trials - own))
            nearest = np.take_along_axis(trials, distance.argmin(axis=0)[None], 0)[0]
            between = self._leaves(values, own, nodes) & (distance.min(axis=0) < np.inf)
            if between.any():
                tried.append(np.where(between, self._edge(values, nearest, own, nodes), own)[None])
        every = np.concatenate(tried)
        return [
            np.broadcast_to(every if k == self._k else c, every.shape).reshape(-1, *shape[1:])
            if c.ndim == len(shape)
            else c
            for k, c in enumerate(choice)
        ]

    def _edge(self, values: Mapping[str, Any], stay: NDArray, go: NDArray, nodes: NDArray) -> Any:
        """Return the control that only just stays, between one that does and one that leaves."""
        if self._linear:
            inward, outward = (
                self._motion(values, w, nodes).drift[self.face.axis] for w in (stay, go)
            )
            return stay + (go - stay) * np.clip(inward / (inward - outward) - _INSIDE, 0, 1)
        for _ in range(_BISECTIONS):
            middle = (stay + go) / 2
            leaves = self._leaves(values, middle, nodes)
            stay, go = np.where(leaves, stay, middle), np.where(leaves, middle, go)
        return stay

    def heights(
        self, choice: Sequence[NDArray], nodes: NDArray, own: NDArray, staying: NDArray
    ) -> NDArray:
        """Return the worth of each choice, given the values `own` and the Hamiltonian `staying`."""
        generator = self._generator
        leaves = self.wall.leaves(generator.moving(generator.values(choice, nodes), nodes))
        # Only the sign decides. The next node's rate gives it the size of a Hamiltonian.
        step = self.face.side * generator.mesh.strides[self.face.axis]
        rate = generator.rate[nodes - step * self.wall.mask[nodes]]
        return np.where(leaves & self.wall.mask[nodes], rate * (self._paid[nodes] - own), staying)
