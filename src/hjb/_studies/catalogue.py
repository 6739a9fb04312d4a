"""Find the catalogue's models, which are registered under the entry point ``hjb.models``."""

import functools
import importlib
from typing import Any

from hjb._errors import InputError, suggest, warn
from hjb._shadowing import require_own
from hjb._statements.model import Model
from hjb._statements.problem import Problem


def models() -> dict[str, Model]:
    """Return the catalogue: each `Model` by its name."""
    return dict(_catalogue())


def model(name: str, /, **parameters: Any) -> Problem:
    """Return the problem of a catalogue model.

    Parameters
    ----------
    name : str
        One of `models`, such as ``"technology-investment"``.
    **parameters
        Changes to its defaults.
    """
    return find_model(name).problem(**parameters)


def find_model(name: Any) -> Model:
    """Return the catalogue's entry of this name."""
    catalogue = _catalogue()
    if not isinstance(name, str) or name not in catalogue:
        raise InputError(f"model: {name!r:.60} is not in the catalogue. {suggest(name, catalogue)}")
    return catalogue[name]


@functools.cache
def _catalogue() -> dict[str, Model]:
    from importlib.metadata import EntryPoint, entry_points

    require_own("problems")
    require_own("grids")
    # Ours comes first, and is there even when hjb runs from a source tree without metadata.
    own = EntryPoint("catalogue", "problems:MODELS", "hjb.models")
    try:
        found = {entry.name: entry for entry in own.load()}
    except AttributeError:
        file = importlib.import_module("problems").__file__
        raise InputError(f"Another distribution has overwritten {file}. Reinstall hjb.") from None
    for point in entry_points(group="hjb.models"):
        if point.value == own.value:
            continue
        try:
            added = {entry.name: entry for entry in point.load()}
        except Exception as error:  # someone else's broken package must not hide the rest
            warn(f"The models of {point.value} cannot be loaded: {error}")
            continue
        for name in added.keys() & found.keys():
            warn(f"The model '{name}' of {point.value} is left out, since its name is taken.")
        found |= {name: entry for name, entry in added.items() if name not in found}
    return found
