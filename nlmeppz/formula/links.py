"""The links between a parameter's natural scale and the scale on which it is Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from nlmeppz.formula.functions import OPERATIONS


@dataclass(frozen=True)
class Link:
    """A link, the name of the operation that inverts it, and its open domain."""

    name: str
    forward: Callable[[Any], Any]
    operation: str | None
    low: float
    high: float

    def inverse(self, value: Any) -> Any:
        return value if self.operation is None else OPERATIONS[self.operation].evaluate(value)

    def label(self, parameter: str) -> str:
        return f"{self.name}({parameter})" if self.name else parameter


LINKS = {
    "": Link("", np.positive, None, -np.inf, np.inf),
    "log": Link("log", np.log, "exp", 0, np.inf),
    "logit": Link("logit", special.logit, "expit", 0, 1),
    "probit": Link("probit", special.ndtri, "ndtr", 0, 1),
}
