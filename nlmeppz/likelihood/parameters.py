"""The parameter vector: its names, and the coordinates in which it is estimated.

The order is that of `params`: fixed effects, the free entries of Σ, then residual parameters. The
working vector x differs from `params` only in the last: a scale is worked in as its square, so that
0 is an ordinary bound and not a false stationary point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmeppz.covariance.pattern import Pattern


@dataclass(frozen=True)
class ResidualParameter:
    """A parameter of the error model, worked in as ``value ** power``, or its log for power 0.

    `low` and `high` bound the working value. `kind` is "scale", "shape", "correlation" or "free".
    """

    name: str
    kind: str
    power: float = 1.0
    low: float = -np.inf
    high: float = np.inf

    def working(self, value: Any) -> Any:
        return np.log(value) if self.power == 0 else np.power(value, self.power)

    def natural(self, value: Any) -> Any:
        return np.exp(value) if self.power == 0 else np.power(value, 1 / self.power)

    def slopes(self, value: float) -> tuple[float, float]:
        """Return the first two derivatives of the working value in the natural one."""
        if self.power == 1:
            return 1.0, 0.0
        factor = self.power or 1
        return factor * value ** (self.power - 1), factor * (self.power - 1) * value ** (
            self.power - 2
        )

    def admits(self, value: float) -> bool:
        """Say whether the model has a likelihood at a natural value."""
        if self.power != 1 and not (value > 0 or (value == 0 and self.power > 0)):
            return False
        if self.kind == "correlation":
            return abs(value) < 1 and self.low <= self.working(value)
        return bool(np.isfinite(value))


@dataclass(frozen=True)
class Parameters:
    """Names and sizes. `resid_pattern` is that of the responses' residual correlation, if any."""

    fixed: tuple[str, ...]
    pattern: Pattern
    residual: tuple[ResidualParameter, ...]
    resid_pattern: Pattern | None = None

    @cached_property
    def names(self) -> list[str]:
        effects = self.pattern.names
        entries = [
            f"var({effects[i]})" if i == j else f"cov({effects[j]}, {effects[i]})"
            for i, j in zip(*self.pattern.free)
        ]
        return [*self.fixed, *entries, *(parameter.name for parameter in self.residual)]

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def beta(self) -> slice:
        return slice(0, len(self.fixed))

    @cached_property
    def cov(self) -> slice:
        return slice(len(self.fixed), self.size - len(self.residual))

    @cached_property
    def theta(self) -> slice:
        return slice(self.cov.stop, self.size)

    @cached_property
    def variances(self) -> np.ndarray:
        """The position of each effect's variance."""
        rows, columns = self.pattern.free
        return self.cov.start + np.flatnonzero(rows == columns)

    @cached_property
    def positive(self) -> np.ndarray:
        """Which parameters cannot be negative, and so have no z-test against 0."""
        positive = np.zeros(self.size, dtype=bool)
        positive[self.variances] = True
        positive[self.theta] = [p.kind in ("scale", "shape") or p.low == 0 for p in self.residual]
        return positive

    def sigma(self, x: np.ndarray) -> np.ndarray:
        return self.pattern.matrix(x[self.cov])

    def working(self, params: np.ndarray) -> np.ndarray:
        x = np.array(params, dtype=float)
        for k, parameter in enumerate(self.residual, self.theta.start):
            x[..., k] = parameter.working(x[..., k])
        return x

    def natural(self, x: np.ndarray) -> np.ndarray:
        params = np.array(x, dtype=float)
        for k, parameter in enumerate(self.residual, self.theta.start):
            params[..., k] = parameter.natural(params[..., k])
        return params

    def slopes(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivative of each working value in its natural one."""
        first, second = np.ones(self.size), np.zeros(self.size)
        for k, parameter in enumerate(self.residual, self.theta.start):
            first[k], second[k] = parameter.slopes(params[k])
        return first, second
