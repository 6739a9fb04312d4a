"""The long run of a finite Markov chain, from its rates. Diagonals are ignored."""

import numpy as np
from numpy.typing import NDArray


def reachable(rates: NDArray) -> NDArray:
    """Return whether each state, by row, can lead to each other."""
    paths = (rates > 0) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates).bit_length()):
        paths = paths.astype(float) @ paths > 0
    return paths


def _stationary(rates: NDArray) -> NDArray:
    """Grassmann, Taksar and Heyman's elimination, which subtracts nothing and so loses no digit."""
    rates = rates.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


def long_run(rates: NDArray) -> tuple[NDArray, NDArray]:
    """Return each state's chance of ending in each closed class, and the classes' own laws."""
    paths = reachable(rates)
    closed = (paths <= paths.T).all(axis=1)
    classes = paths[closed & (paths.argmax(axis=1) == np.arange(len(paths)))]
    laws = np.zeros(classes.shape)
    for law, members in zip(laws, classes, strict=True):
        law[members] = _stationary(rates[np.ix_(members, members)])
    chances = classes.T.astype(float)
    if not closed.all():
        leaving = (np.diag(rates.sum(axis=1)) - rates)[np.ix_(~closed, ~closed)]
        chances[~closed] = np.linalg.solve(leaving, rates[~closed] @ chances)
    return chances * (paths @ classes.T), laws
