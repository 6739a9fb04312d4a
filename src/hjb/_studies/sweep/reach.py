"""Which modules are the user's own, and what a function's code names."""

import contextlib
import dis
import importlib
import importlib.util
import sys
import types
from collections.abc import Iterator
from importlib.machinery import ModuleSpec

_NOT_THE_USERS = {"hjb", "grids", "problems", "__main__", "__mp_main__", *sys.stdlib_module_names}
_IMPORTERS = {"import_module", "__import__", "modules"}  # these take a module's name as text


def own_modules() -> dict[str, types.ModuleType]:
    """Return the imported modules that are the user's: not installed, and in Python alone."""
    found, libraries = {}, set(_NOT_THE_USERS)
    for name, module in list(sys.modules.items()):
        if type(module) is types.ModuleType and module.__name__ == name:
            path = str(vars(module).get("__file__") or "")
            if _is_installed(path):
                libraries.add(name.partition(".")[0])
            elif path or "__path__" in vars(module):
                found[name] = module
    return {name: m for name, m in found.items() if name.partition(".")[0] not in libraries}


def _is_installed(path: str) -> bool:
    return "-packages" in path or bool(path and not path.endswith(".py"))


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def global_names(code: types.CodeType) -> set[str]:
    """Return the globals that some code reads."""
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    return {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}


def all_names(code: types.CodeType) -> set[str]:
    """Return whatever may name an attribute in some code, also as text for `getattr`."""
    words = (word for part in _nested(code) for word in (*part.co_names, *part.co_consts))
    return {word for word in words if isinstance(word, str)}


def imported_by(function: types.FunctionType) -> dict[str, types.ModuleType]:
    """Return the user's modules that a function imports in its body, with their packages.

    They are imported now, so that the answer does not depend on whether the function has run.
    """
    found = {}
    for name in sorted(_import_names(function)):
        parts = name.split(".")
        # An import may fail, or be meant for a branch that never runs: the point will say so.
        with contextlib.suppress(Exception):
            spec = None if parts[0] in _NOT_THE_USERS else importlib.util.find_spec(parts[0])
            if spec and not any(map(_is_installed, _files(spec))):
                for end in range(1, len(parts) + 1):
                    found[".".join(parts[:end])] = importlib.import_module(".".join(parts[:end]))
    return found


def _files(spec: ModuleSpec) -> list[str]:
    folders = spec.submodule_search_locations or ()
    return [spec.origin] if spec.origin else [f"{folder}/__init__.py" for folder in folders]


def _import_names(function: types.FunctionType) -> Iterator[str]:
    for code in _nested(function.__code__):
        if _IMPORTERS.intersection(code.co_names):
            yield from (word for word in code.co_consts if isinstance(word, str))
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with contextlib.suppress(ImportError):
                    package = function.__globals__.get("__package__")
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                    yield from (name, *(f"{name}.{member}" for member in members.argval or ()))
