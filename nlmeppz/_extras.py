"""Optional dependencies, imported when used."""

from importlib import import_module
from types import ModuleType

_EXTRA_OF = {
    "matplotlib": "report",
    "jinja2": "report",
    "openpyxl": "report",
    "joblib": "parallel",
    "tqdm": "parallel",
    "numba": "ode",
}


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which comes with the '{_EXTRA_OF[package]}' extra: "
            f"install nlmeppz[{_EXTRA_OF[package]}]."
        ) from error
