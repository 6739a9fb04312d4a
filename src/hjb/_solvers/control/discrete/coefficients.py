"""Name the coefficient, or the end, that leaves a node without a valid equation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._solvers.control.discrete.generator import Generator


def check_coefficients(generator: Generator, inner: NDArray) -> None:
    """Refuse coefficients that are not numbers at the nodes `inner`."""
    choices: list[Sequence[NDArray]] = [[]]
    if generator.search is not None:
        ranges = generator.search.ranges
        middle = [r.reference()[inner] for r in ranges]
        choices = [middle]
        for k, bounds in enumerate(ranges):
            scan = bounds.scan(middle[k], inner, 5)
            scan = scan if bounds.choices is not None else scan[1:-1]
            choices.append([scan if m == k else c for m, c in enumerate(middle)])
    process = generator.mesh.process
    coefficients = [c for state in process.states for c in (state.drift, state.volatility)]
    coefficients += [
        generator.terms.discount,
        generator.terms.running,
        *process.correlation.values(),
    ]
    for choice in choices:
        values = generator.values(choice, inner)
        for coefficient in coefficients:
            result = coefficient.evaluate(values)
            steered = generator.search is not None and coefficient.uses & set(
                generator.search.names
            )
            good = ~np.isnan(result) if steered else np.isfinite(result)
            coefficient.require(good, result, values, "a finite number")


def no_way_out(generator: Generator, node: int) -> InputError:
    """Return the error for a node where no action is open."""
    names = generator.mesh.process.names
    point = ", ".join(f"{name} = {generator.mesh.place[name][node]:.6g}" for name in names)
    check_coefficients(generator, np.array([node]))
    states = generator.mesh.process.states
    ends = [e.key for s in states for e in (s.lower, s.upper) if e.kind == "constrained"]
    if ends:
        return InputError(
            f"{' or '.join(ends)} is constrained, but at {point} no action keeps the state "
            "inside at a finite cost. Give that end a value or a slope, or widen the controls."
        )
    return InputError(f"At {point} every control has an infinite cost. Change the domain.")
