"""Operations that are made from data: a law, a table, or a function known only by its values."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import intervals
from hjb._expressions.intervals import Interval
from hjb._expressions.operations import jump_marker
from hjb._expressions.tree import ZERO, Node, Operation, Switch

#: The first argument of each is a law. The numbers are the least and the most other arguments.
LAW_FUNCTIONS = {
    "mean": (0, 0),
    "limited_mean": (1, 2),
    "sf": (1, 1),
    "cdf": (1, 1),
    "quantile": (1, 1),
}

_STEP = 1e-5  # relative, of a central difference: about the cube root of rounding
_SAMPLES = {1: 9, 2: 3}  # along each side of a box, by the number of its sides; 2 for more


def opaque(name: str, call: Callable[..., Any]) -> Operation:
    """Return an operation whose bounds come from samples, and its slopes from differences."""

    def bound(*box: Interval) -> Interval:
        count = _SAMPLES.get(sum(lo is not hi for lo, hi in box), 2)
        shares = np.linspace(0, 1, count)
        sides = [[lo] if lo is hi else [lo * (1 - s) + hi * s for s in shares] for lo, hi in box]
        points = [np.broadcast_arrays(*point) for point in itertools.product(*sides)]
        stacked = np.moveaxis(np.array(points, dtype=float), 1, 0)
        values = np.broadcast_to(call(*stacked), stacked.shape[1:])
        lo, hi = np.fmin.reduce(values), np.fmax.reduce(values)
        # A smooth function strays between samples by a share of its range.
        margin = np.nan_to_num((hi - lo) / (count - 1) ** 2, posinf=0.0)
        endless = np.isinf(stacked).any(axis=(0, 1)) | np.isnan(stacked).any(axis=(0, 1))
        return np.where(endless, -np.inf, lo - margin), np.where(endless, np.inf, hi + margin)

    @functools.cache
    def partial(k: int) -> Operation:
        def difference(*args: Any) -> Any:
            step = _STEP * np.where(args[k] == 0, _STEP, np.abs(args[k]))
            back = np.where(args[k] == 0, 0.0, step)  # many a function ends at 0
            below, above = (call(*args[:k], args[k] + s, *args[k + 1 :]) for s in (-back, step))
            return (above - below) / (back + step)

        return opaque(f"{name}_{k}", difference)

    def slope(node: Node, *slopes: Node) -> Node:
        return sum(
            (partial(k)(*node.args) * d for k, d in enumerate(slopes) if d is not ZERO), ZERO
        )

    return Operation(name, call, bound, slope, opaque=True, recipe=(opaque, (name, call)))


def _across(levels: NDArray) -> Operation:
    return jump_marker(
        "jumps", lambda a: levels.searchsorted(a[0]) < levels.searchsorted(a[1], "right")
    )


def _extremes(values: NDArray, start: Any, stop: Any) -> Interval:
    """Return the least and the greatest of each ``values[start:stop]``; NaN if there is none."""
    start, stop = np.broadcast_arrays(start, stop)
    edges, padded = np.stack([start, stop], axis=-1).ravel(), np.append(values, np.nan)
    lo, hi = (f.reduceat(padded, edges)[::2].reshape(start.shape) for f in (np.fmin, np.fmax))
    return np.where(start < stop, lo, np.nan), np.where(start < stop, hi, np.nan)


def interpolation(x: NDArray, y: NDArray) -> Operation:
    """Return the broken line through some points, which is constant beyond them."""
    slopes, marker = np.concatenate([[0], np.diff(y) / np.diff(x), [0]]), _across(x)
    steps = Operation(
        "interp_slope",
        lambda a: slopes[x.searchsorted(a, "right")],
        lambda a: _extremes(slopes, x.searchsorted(a[0]), x.searchsorted(a[1], "right") + 1),
        lambda node, _: marker(node.args[0]),
        lambda a: [Switch(a, True, x.tolist())],
    )
    return Operation(
        "interp",
        lambda a: np.interp(a, x, y),
        lambda a: intervals.hull(
            *(np.interp(end, x, y) for end in a), *_extremes(y, *map(x.searchsorted, a))
        ),
        lambda node, da: steps(node.args[0]) * da,
        lambda a: [Switch(a, False, x.tolist())],
        recipe=(interpolation, (x, y)),
    )


def law_function(name: str, law: Any, *args: Node) -> Node:
    """Return one of `LAW_FUNCTIONS` of a law."""
    if name == "mean":
        return ZERO + law.mean()
    if len(args) == 2 and args[1].names:
        raise ValueError("the order of limited_mean must be a constant")
    order = float(args[1].value) if len(args) == 2 else 1.0
    if not args[0].names:
        return ZERO + _law_call(name, law, order)(args[0].value)
    return _law_operation(name, law, order)(args[0])


def _law_call(name: str, law: Any, order: float) -> Callable[[Any], Any]:
    if name != "limited_mean":
        return getattr(law, name)
    return lambda r: law.limited_mean(r, int(order) if order.is_integer() else order)


@functools.lru_cache(maxsize=64)
def _law_operation(name: str, law: Any, order: float) -> Operation:
    call = _law_call(name, law, order)

    @functools.cache
    def rough() -> list[float]:
        points = np.union1d(law.breaks, law.atoms[0])
        return (np.union1d(law.cdf(points), [0, 1]) if name == "quantile" else points).tolist()

    def slope(node: Node, da: Node) -> Node:
        (a,) = node.args
        if name == "limited_mean":
            return order * a ** (order - 1) * _law_operation("sf", law, 1.0)(a) * da
        density = _density(law)
        if name == "quantile":
            return da / density(node)
        steps = _across(np.asarray(law.atoms[0]))(a) if len(law.atoms[0]) else ZERO
        return (density(a) if name == "cdf" else -density(a)) * da + steps

    domain = (0, 1) if name == "quantile" else (0, np.inf) if order != 1 else ()
    return Operation(
        name if order == 1 else f"{name}{order:g}",
        call,
        intervals.monotone(call, *domain),
        slope,
        lambda a: [Switch(a, name != "limited_mean" and len(law.atoms[0]) > 0, rough())],
        recipe=(_law_operation, (name, law, order)),
    )


@functools.lru_cache(maxsize=64)
def _density(law: Any) -> Operation:
    sampled = opaque("pdf", law.pdf)

    def bound(a: Interval) -> Interval:
        # Samples can miss a narrow mode, but the mean over the interval cannot.
        lo, hi = sampled.bound(a)
        mean = np.maximum(law.cdf(a[1]) - law.cdf(a[0]), law.sf(a[0]) - law.sf(a[1])) / (
            a[1] - a[0]
        )
        seen = (hi < 100 * lo) & ~(mean > 2 * hi) | (hi == 0) & (mean == 0) & (a[1] - a[0] < np.inf)
        return np.where(seen, np.maximum(lo, 0.0), 0.0), np.where(seen, hi, np.inf)

    return Operation("pdf", law.pdf, bound, sampled.slope, recipe=(_density, (law,)))
