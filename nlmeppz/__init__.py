"""Nonlinear mixed-effects models with prescribed zeros in the random effects' covariance.

The names in ``__all__`` are the public interface, with the objects that their methods return.
Every other module is private.
"""

from nlmeppz import datasets
from nlmeppz._version import VERSION as __version__
from nlmeppz.covariance.estimators import icf, zero_forced
from nlmeppz.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    FormulaError,
    IdentifiabilityWarning,
    IntegrationWarning,
    NotPositiveDefiniteWarning,
    ReplicateWarning,
)
from nlmeppz.model import NonlinearMixedPPZ
from nlmeppz.reading import read_data
from nlmeppz.results import NonlinearMixedPPZResults, load

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "FormulaError",
    "IdentifiabilityWarning",
    "IntegrationWarning",
    "NonlinearMixedPPZ",
    "NonlinearMixedPPZResults",
    "NotPositiveDefiniteWarning",
    "ReplicateWarning",
    "__version__",
    "datasets",
    "icf",
    "load",
    "read_data",
    "zero_forced",
]
