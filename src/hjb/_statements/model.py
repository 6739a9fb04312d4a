"""A catalogue entry: a named family of problems with what is known about its solution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjb._errors import InputError, suggest
from hjb._statements import keys
from hjb._statements.problem import Problem
from hjb._statements.scope import Scope


@dataclass(frozen=True, kw_only=True)
class Published:
    """Figures from the literature, which `hjb.validate` recomputes.

    Parameters
    ----------
    label : str
        Where they stand, such as ``"Table 2, row 3"``.
    report : mapping
        What they are, as an entry of ``[report]``.
    parameters, solver : mapping, optional
        Changes to the model's defaults.
    printed : sequence of str, optional
        The figures as the source prints them; their digits set their precision.
    reference : sequence of str, optional
        Independently computed figures, where the source prints none or wrong ones.
    erratum : str, optional
        Why the printed figures are wrong, if they are.
    """

    label: str
    report: Mapping[str, Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    solver: Mapping[str, Any] = field(default_factory=dict)
    printed: Sequence[str] = ()
    reference: Sequence[str] = ()
    erratum: str = ""


@dataclass(frozen=True, kw_only=True)
class Model:
    """A model of the catalogue.

    Parameters
    ----------
    name, title, equation, source : str
        Its name on the command line, one line about it, its mathematics, and where it is from.
    parameters : mapping
        ``name: (default, meaning)``. Where the default is a number, `build` and `exact` receive a
        float; anything else (a word, a law, None) is passed as given.
    build : callable
        Takes the parameters as keywords and returns the problem, or raises `InputError`.
    exact : callable, optional
        Takes the same keywords and returns the explicit solution: a mapping from a quantity, such
        as ``"value"``, to a function with the keywords of the solution's method of that name. It
        or they raise `NotImplementedError` where there is no formula.
    published : sequence of Published, optional
    errata : sequence of str, optional
        Mistakes of the source that are not figures.
    figures : mapping, optional
        ``caption: draw``, where ``draw(figure)`` redraws one of the source's figures on an empty
        Matplotlib figure, from numerical solutions.
    reconstructed : bool
        Whether the formulation was inferred from an outline of the source.
    """

    name: str
    title: str
    equation: str
    source: str = ""
    parameters: Mapping[str, tuple[Any, str]]
    build: Callable[..., Problem]
    exact: Callable[..., Mapping[str, Callable[..., Any]]] | None = None
    published: Sequence[Published] = ()
    errata: Sequence[str] = ()
    figures: Mapping[str, Callable[[Any], None]] = field(default_factory=dict)
    reconstructed: bool = False

    def problem(self, /, **changes: Any) -> Problem:
        """Return the model's problem, with some parameters changed from their defaults."""
        values = {name: default for name, (default, _) in self.parameters.items()}
        numeric = [name for name, default in values.items() if type(default) in (int, float)]
        for name in changes.keys() - values.keys():
            raise InputError(
                f"parameters.{name} is not a parameter of {self.name}. {suggest(name, values)}"
            )
        # The statement shares these tables, so a claims file is read once for all its copies.
        values.update({n: keys.freeze(v) if type(v) is dict else v for n, v in changes.items()})
        values.update(Scope({name: values[name] for name in numeric}, {}).values)
        try:
            with np.errstate(all="ignore"):  # the statement refuses whatever is not a number
                problem = self.build(**values)
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise InputError(
                f"parameters: {self.name} cannot be stated with {changes!r:.200} ({error}). "
                "Choose values of a more moderate size."
            ) from error
        problem._set(model=self, model_parameters=keys.freeze(values))
        return problem
