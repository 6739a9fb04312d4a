"""Where a smooth tree changes over a short distance: a spike, a steep step, or a thin layer.

A formula is narrow only through a nonlinear function whose argument u moves fast. So the candidates
are the points where u turns or passes 0, and, inside a quotient, logarithm or power, where one term
of u overtakes another. The width is the distance over which the function then changes markedly.
"""

import bisect
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node, degree, derivative, terms
from hjb._expressions.operations import absolute, exp, log
from hjb._numerics.breaks import fixed_trees, opaque_parts
from hjb._numerics.edges import edges
from hjb._numerics.roots import TooManyRoots, roots

#: Functions that change markedly when their argument changes by 1, and when it does by a factor.
_ADDITIVE = {"exp", "expm1", "tanh", "cosh", "erf", "erfc", "normal_cdf", "arctan", "arcsinh"}
_ADDITIVE |= {"erfcx", "gamma"}
_RELATIVE = {"log", "log2", "log10", "sqrt", "cbrt", "power"}
_OF_LAW = {"sf", "cdf", "pdf"}
_MOST = 64  # candidates of one function; more are a pattern that any grid meets
_DISTANCES = 2.0 ** np.arange(-400, 400)
#: A feature is narrow below this share of a range. A rule of 16 points sees any wider one.
NARROW = 1 / 32
_GRADING = 4.0  # the ratio of the distances of successive marks


class Spike(NamedTuple):
    """A smooth feature at `position`, about `width` wide."""

    position: float
    width: float

    def marks(self, reach: float) -> NDArray:
        """Return points around it, ever further apart, up to the distance `reach`."""
        count = int(np.log(max(reach / self.width, 1)) / np.log(_GRADING)) + 1
        distances = self.width * _GRADING ** np.arange(count)
        return self.position + np.concatenate([-distances[::-1], distances])


@np.errstate(all="ignore")
def spikes(
    trees: Node | Iterable[Node],
    name: str,
    lo: float,
    hi: float,
    at: Mapping[str, Any] | None = None,
    *,
    centre: float = 0.0,
    length: float = 1.0,
    most: int = _MOST,
) -> list[Spike]:
    """Return the smooth features along `name`, narrowest first. The arguments are as for `breaks`.

    Every exponential has one, so a caller keeps those that are narrow by its own measure. A
    function with more than `most` candidates is taken for a pattern, and gives none.
    """
    given, found = fixed_trees(trees, name, at), []
    nodes = dict.fromkeys(node for tree in given for node in tree.program.nodes)
    for node in nodes:
        if node.names == {name} and not node.opaque:
            found += node.cached(("spikes", lo, hi, most), partial(_own, node, name, lo, hi, most))
        elif name in node.names and node.kind in ("exp", "divide"):
            # The other variables leave a feature in place if they only scale or shift it.
            for part in terms(node.args[-1], [name]) if node.kind == "exp" else [node.args[1]]:
                if part.names == {name} and not part.opaque and node.op:
                    found += _own(node.op(*[1.0][: len(node.args) - 1], part), name, lo, hi, most)
    for node in opaque_parts(given):
        if node.names == {name}:
            edge = edges(node, name, lo, hi, min(max(centre, lo), hi), length)
            found += map(Spike, edge.points[~edge.sharp], edge.widths[~edge.sharp])
    kept: list[Spike] = []
    taken = [-np.inf, np.inf]
    for spike in sorted(found, key=lambda spike: spike.width):
        k = bisect.bisect(taken, spike.position)
        if min(spike.position - taken[k - 1], taken[k] - spike.position) > 3 * spike.width:
            kept.append(spike)
            taken.insert(k, spike.position)
    return kept


def _own(node: Node, name: str, lo: float, hi: float, most: int) -> list[Spike]:
    found: list[Spike] = []
    for locator, measure in candidates(node, name):
        try:
            _, x = roots(locator, name, lo, hi, most=most)
        except TooManyRoots:
            continue
        if len(x):
            # Outside the range, a function such as a quantile may refuse its argument.
            around = x[:, None] + np.array([-1, 1])[:, None, None] * _DISTANCES
            change = measure.evaluate({name: np.clip(around, lo, hi)})
            marked = (np.abs(change - measure.evaluate({name: x[:, None]})) >= 1).any(axis=0)
            widths = _DISTANCES[marked.argmax(axis=1)]
            # One that rounding cannot resolve is a break.
            real = marked.any(axis=1) & (widths > 1e-12 * np.abs(x)) & ~marked[:, 0]
            found += map(Spike, x[real].tolist(), widths[real].tolist())
    return found


def candidates(node: Node, name: str) -> Iterator[tuple[Node, Node]]:
    """Yield trees whose roots are candidates, each with one that changes by 1 over the width."""
    if node.kind in _ADDITIVE:
        (u,) = node.args
        yield u, u
        if degree(u, [name]) > 1:
            yield derivative(u, name), u
    elif node.kind == "power" and node.args[1].names:
        yield from candidates(exp(node.args[1] * log(node.args[0])), name)
    elif node.kind in _OF_LAW and node.op and node.op.recipe:
        law = next(part for part in node.op.recipe[1] if hasattr(part, "quantile"))
        low, median, high = law.quantile(np.array([0.25, 0.5, 0.75]))
        if high > low:
            yield node.args[0] - median, node.args[0] / (high - low)
    elif node.kind in _RELATIVE or node.kind in ("divide", "log1p"):
        u = node.args[-1] if node.kind == "divide" else node.args[0] + (node.kind == "log1p")
        steep = max(abs(float(node.args[1].value)), 1.0) if node.kind == "power" else 1.0
        if degree(u, [name]) > 1:
            yield derivative(u, name), steep * log(absolute(u))
            if u.kind in ("add", "subtract"):
                a, b = map(absolute, u.args)
                yield a - b, log(a) - log(b)
