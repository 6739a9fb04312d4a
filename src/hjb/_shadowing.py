"""`grids` and `problems` are common names: say which file hides ours, before running it."""

import importlib.util
import sys
from pathlib import Path

from hjb._errors import InputError


def require_own(package: str) -> None:
    """Raise an `InputError` if importing `package` would not give the one installed with hjb."""
    if package in sys.modules:
        found = getattr(sys.modules[package], "__file__", None)
    else:
        spec = importlib.util.find_spec(package)
        found = spec.origin if spec else None
    own = Path(__file__).parents[1] / package / "__init__.py"
    if found is not None and found != str(own) and Path(found).resolve() != own.resolve():
        raise InputError(
            f"{found} hides the package '{package}' that comes with hjb. Rename or move it, or "
            "uninstall the distribution that it belongs to."
        )
