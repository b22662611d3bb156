"""The stored state, field by field. A change to it needs a new `FORMAT` and a migration."""

import importlib
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from nlmeppz._version import VERSION
from nlmeppz.binding.blueprint import Specification
from nlmeppz.binding.bound import Bound
from nlmeppz.binding.description import Description
from nlmeppz.binding.fitting import Request
from nlmeppz.covariance.pattern import Pattern
from nlmeppz.estimation.records import Fit
from nlmeppz.likelihood.parameters import Parameters, ResidualParameter
from nlmeppz.storage.columns import decode_column, decode_frame, encode_column, encode_frame

FORMAT = 1


def stamp(**parts: Any) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION, **parts}


def check_format(state: Any) -> None:
    if not isinstance(state, dict) or not isinstance(state.get("format"), int):
        raise ValueError("This is not a state that nlmeppz saved.")
    if state["format"] > FORMAT:
        raise ValueError(
            f"This was saved in format {state['format']} by a newer nlmeppz, "
            f"{state.get('version')}. Version {VERSION} reads formats up to {FORMAT}; upgrade it."
        )


def encode_fit(fit: Fit) -> dict[str, Any]:
    return dict(vars(fit))


def decode_fit(state: dict[str, Any]) -> Fit:
    return Fit(**state)


def encode_request(request: Request) -> dict[str, Any]:
    return dict(vars(request))


def decode_request(state: dict[str, Any]) -> Request:
    return Request(**state)


def encode_description(description: Description) -> dict[str, Any]:
    parameters = description.parameters
    patterns = (parameters.pattern, parameters.resid_pattern)
    return {
        **vars(description),
        "specification": description.specification.as_dict(),
        "parameters": {
            "fixed": list(parameters.fixed),
            "patterns": [p and (list(p.names), p.zeros) for p in patterns],
            "residual": [astuple(parameter) for parameter in parameters.residual],
        },
    }


def decode_description(state: dict[str, Any]) -> Description:
    stored = state["parameters"]
    pattern, shared = (p and Pattern(tuple(p[0]), p[1]) for p in stored["patterns"])
    residual = tuple(ResidualParameter(*fields) for fields in stored["residual"])
    return Description(
        **{
            **state,
            "specification": Specification(**state["specification"]),
            "parameters": Parameters(tuple(stored["fixed"]), pattern, residual, shared),
        }
    )


def encode_data(bound: Bound) -> dict[str, Any]:
    """Return the fitted rows, and what the formulas took from the caller's namespace."""
    return {
        "frame": encode_frame(bound.table.frame),
        "groups": encode_column(bound.groups),
        "groups_name": bound.table.labels.name,
        "namespace": {
            name: _refer(name, value) for name, value in bound.blueprint.namespace.items()
        },
    }


def decode_data(state: dict[str, Any], description: Description, supplied: Mapping) -> Bound:
    """Bind the model again; patsy learns its transforms anew from the same rows."""
    frame = decode_frame(state["frame"])
    groups = decode_column(state["groups"]).set_axis(frame.index).rename(state["groups_name"])
    namespace = {
        name: supplied[name] if name in supplied else _resolve(name, reference)
        for name, reference in state["namespace"].items()
    }
    bound = Bound(description.specification, frame, groups, namespace)
    if bound.problem.parameters.names != description.parameters.names:
        raise ValueError("The saved data no longer give the saved parameters' names.")
    return bound


def _refer(name: str, value: Any) -> tuple:
    """Store a module or a function by its name, and anything else by value."""
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if isinstance(value, FunctionType):
        reference = "attribute", value.__module__, value.__qualname__
        with suppress(ValueError):
            if _resolve(name, reference) is value:
                return reference
    elif isinstance(value, int | float | str | np.ndarray):
        return "value", value
    else:
        with suppress(Exception):
            return "pickle", pickle.dumps(value, protocol=4)
    raise ValueError(
        f"The model uses {name!r}, which cannot be saved: it is a lambda, a local function or "
        "holds one. Define it at the top of a module, or save with remove_data=True."
    )


def _resolve(name: str, reference: tuple) -> Any:
    kind, where, *rest = reference
    try:
        if kind in ("value", "pickle"):
            return where if kind == "value" else pickle.loads(where)
        found = sys.modules.get(where) or importlib.import_module(where)
        for attribute in rest[0].split(".") if rest else ():
            found = getattr(found, attribute)
        return found
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"The model uses {name!r}, which cannot be found here ({error}). Pass it as "
            f"load(path, eval_env={{{name!r}: ...}})."
        ) from None
