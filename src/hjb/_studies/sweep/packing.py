"""Pack a job for other processes, with the user's own code as it is now.

Pickle sends a module's function by name, so a worker would import the module for itself: an older
version if it has done so before, and without what the caller has changed in it since.
"""

import functools
import importlib
import inspect
import io
import pickle
import sys
import types
import uuid
from collections.abc import Mapping
from typing import Any

import cloudpickle

from hjb._errors import InputError
from hjb._laws.scipy_laws import mend_pickling
from hjb._studies.sweep.reach import imported_by, own_modules

_CACHED = type(functools.cache(len))
_FAULTS = (TypeError, ValueError, RuntimeError, AttributeError, pickle.PicklingError)
_THIS_PROCESS = uuid.uuid4().hex

_lent: dict[str, types.ModuleType] = {}  # the modules that came with the last job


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


def unpack(packed: Any) -> Any:
    """Return the job, and let an import inside its functions find the caller's modules."""
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    if unpickler.load() == _THIS_PROCESS:  # a cluster of threads has the modules themselves
        return unpickler.load()
    while _lent:
        sys.modules.pop(_lent.popitem()[0], None)
    job = unpickler.load()
    while modules := unpickler.load():
        _lent.update(modules)
    sys.modules.update(_lent)
    return job


def _dumps(job: Any, modules: Mapping[str, Any], by_name: Mapping[int, tuple[str, str]]) -> bytes:
    imported: dict[str, types.ModuleType] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if id(item) in by_name:
                return _attribute, by_name[id(item)]
            if isinstance(item, types.FunctionType) and item.__module__ in (*modules, "__main__"):
                imported.update({n: m for n, m in imported_by(item).items() if n in modules})
            if isinstance(item, types.ModuleType) and item in modules.values():
                # As a state, and not as arguments, since modules may import each other.
                skipped = ("__builtins__", "__loader__", "__spec__")
                state = {name: value for name, value in vars(item).items() if name not in skipped}
                return types.ModuleType, (item.__name__,), state
            if type(item) is _CACHED and item.__module__ in modules:
                # Only without arguments is it known what a cache holds.
                is_known = item.cache_info().currsize and not inspect.signature(item).parameters
                function = functools.partial(_same, item()) if is_known else item.__wrapped__
                return _cached, (function, item.cache_parameters())
            return super().reducer_override(item)

    added = modules.keys() - cloudpickle.list_registry_pickle_by_value()
    try:
        for name in added:
            cloudpickle.register_pickle_by_value(modules[name])
        pickler = Pickler(packed := io.BytesIO())
        pickler.dump(_THIS_PROCESS)
        pickler.dump(job)
        sent: set[str] = set()
        while more := {name: imported[name] for name in imported.keys() - sent}:
            sent.update(more)
            pickler.dump(more)  # whose functions may import others
        pickler.dump(None)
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


def _same(value: Any) -> Any:
    return value


def _cached(function: Any, parameters: Mapping[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
