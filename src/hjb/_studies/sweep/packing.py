"""Pack a job for other processes, with the user's own code as it is now.

Pickle sends a module's function by name, so a worker would import the module for itself: an older
version if it has done so before, and without what the caller has changed in it since.
"""

import functools
import importlib
import io
import pickle
import sys
import types
from collections.abc import Mapping
from typing import Any

import cloudpickle

from hjb._errors import InputError
from hjb._laws.scipy_laws import mend_pickling

_NOT_THE_USERS = {"hjb", "grids", "problems", "__main__", "__mp_main__", *sys.stdlib_module_names}
_CACHED = type(functools.cache(len))
_FAULTS = (TypeError, ValueError, RuntimeError, AttributeError, pickle.PicklingError)


def own_modules() -> dict[str, types.ModuleType]:
    """Return the imported modules that are the user's: not installed, and in Python alone."""
    found, libraries = {}, set(_NOT_THE_USERS)
    for name, module in list(sys.modules.items()):
        if type(module) is types.ModuleType and module.__name__ == name:
            path = str(vars(module).get("__file__") or "")
            if "-packages" in path or (path and not path.endswith(".py")):
                libraries.add(name.partition(".")[0])
            elif path or "__path__" in vars(module):
                found[name] = module
    return {name: m for name, m in found.items() if name.partition(".")[0] not in libraries}


def pack(job: Any) -> bytes:
    """Return a job as it is sent to workers."""
    if "scipy.stats" in sys.modules:
        mend_pickling()
    modules = own_modules()
    try:
        try:
            return _dumps(job, modules, {})
        except _FAULTS:
            return _dumps(job, modules, _bound_to_process(modules))
    except _FAULTS as fault:
        raise InputError(
            f"jobs: the problem or the measure cannot be sent to another process ({fault}); "
            "remove what it refers to, or use one job"
        ) from None


def _dumps(job: Any, modules: Mapping[str, Any], by_name: Mapping[int, tuple[str, str]]) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if id(item) in by_name:
                return _attribute, by_name[id(item)]
            if isinstance(item, types.ModuleType) and item in modules.values():
                # As a state, and not as arguments, since modules may import each other.
                skipped = ("__builtins__", "__loader__", "__spec__")
                state = {name: value for name, value in vars(item).items() if name not in skipped}
                return types.ModuleType, (item.__name__,), state
            if type(item) is _CACHED and item.__module__ in modules:
                return _cached, (item.__wrapped__, item.cache_parameters())
            return super().reducer_override(item)

    added = modules.keys() - cloudpickle.list_registry_pickle_by_value()
    try:
        for name in added:
            cloudpickle.register_pickle_by_value(modules[name])
        Pickler(packed := io.BytesIO()).dump(job)
        return packed.getvalue()
    finally:
        for name in added & cloudpickle.list_registry_pickle_by_value():
            cloudpickle.unregister_pickle_by_value(modules[name])


def _bound_to_process(modules: Mapping[str, Any]) -> dict[int, tuple[str, str]]:
    """Find the globals that cannot be copied, such as locks. A worker imports its own."""
    found = {}
    for module_name, module in modules.items():
        for name, value in list(vars(module).items()):
            try:
                cloudpickle.dumps(None if name.startswith("__") else value)
            except _FAULTS:
                found[id(value)] = module_name, name
    return found


def _attribute(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _cached(function: Any, parameters: Mapping[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
