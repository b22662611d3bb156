"""What summaries and tests need to know of a model, apart from its data."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlmeppz.binding.blueprint import Specification
from nlmeppz.binding.bound import Bound
from nlmeppz.binding.fitting import Request
from nlmeppz.estimation.records import Fit
from nlmeppz.formula.functions import OPERATIONS
from nlmeppz.likelihood.parameters import Parameters


@dataclass(frozen=True)
class Description:
    """A model without its rows.

    Attributes
    ----------
    links : dict
        The name of each curve parameter's link.
    owners : list of str
        The curve parameter of each fixed effect.
    terms, factors
        As in `Design`.
    error_kinds : list of str
        Each response's error model.
    counts : dict
        "nobs", "ngroups", "smallest" and "largest" group, "censored", "dropped_rows".
    data_digest, curve_digest : str
        Equal for the same observations in any order, and for the same curve however it is written.
    """

    specification: Specification
    parameters: Parameters
    responses: list[str]
    links: dict[str, str]
    owners: list[str]
    terms: dict[str, list[int]]
    factors: dict[str, tuple[list[str], np.ndarray]]
    error_kinds: list[str]
    counts: dict[str, int]
    dropped_columns: list[str]
    dropped_groups: list[str]
    data_digest: str
    curve_digest: str

    @classmethod
    def of(cls, bound: Bound) -> "Description":
        blueprint, problem, table = bound.blueprint, bound.problem, bound.table
        sizes, censored = problem.layout.counts, problem.error_model.censored
        counts = {
            "nobs": sizes.sum(),
            "ngroups": len(sizes),
            "smallest": sizes.min(),
            "largest": sizes.max(),
            "censored": 0 if censored is None else np.count_nonzero(censored),
            "dropped_rows": table.dropped_rows,
        }
        return cls(
            bound.specification,
            problem.parameters,
            list(blueprint.responses),
            {parameter.name: parameter.link.name for parameter in blueprint.structure.parameters},
            [blueprint.names[k] for k in bound.design.owner],
            bound.design.terms,
            bound.design.factors,
            list(blueprint.scatter.kinds),
            {name: int(count) for name, count in counts.items()},
            [str(name) for name in table.dropped_columns],
            [str(label) for label in table.dropped_groups],
            _data_digest(bound),
            _curve_digest(bound),
        )

    def without_zeros(self) -> "Description":
        parameters = replace(self.parameters, pattern=self.parameters.pattern.with_zeros())
        specification = replace(self.specification, cov_zeros=[])
        return replace(self, specification=specification, parameters=parameters)


@dataclass(frozen=True)
class Fitted:
    """A fit with its model. `binder` returns the `Bound`, or says why it cannot."""

    description: Description
    request: Request
    fit: Fit
    binder: Callable[[], Bound]

    @property
    def bound(self) -> Bound:
        return self.binder()

    @property
    def parameters(self) -> Parameters:
        return self.description.parameters

    @cached_property
    def x(self) -> np.ndarray:
        return self.parameters.working(self.fit.params)

    @property
    def maximum(self) -> float:
        """The highest log-likelihood known: a stochastic fit's, plus its measured shortfall."""
        return self.fit.llf + float(np.nan_to_num(self.fit.shortfall))


def _data_digest(bound: Bound) -> str:
    """Sum scrambled values within groups, then scrambled sums, so that no order matters."""
    observed, model = bound.assembly.observed, bound.problem.error_model

    def scrambled(bits: np.ndarray) -> np.ndarray:
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
        return bits ^ (bits >> np.uint64(29))

    bits = scrambled((observed + 0.0).view(np.uint64))
    if model.censored is not None:
        bits = scrambled(bits + model.censored.astype(np.uint64))
    return f"{int(scrambled(np.add.reduceat(bits, bound.problem.layout.starts)).sum()):016x}"


def _curve_digest(bound: Bound) -> str:
    structure, names = bound.blueprint.structure, {id(op): n for n, op in OPERATIONS.items()}
    digests: dict[int, str] = {}
    for position in structure.graph.needed(structure.outputs):
        node = structure.graph.nodes[position]
        label = names.get(id(node.label), "function") if node.kind == "apply" else node.label
        args = [digests[arg] for arg in node.args]
        text = repr((node.kind, label, sorted(args) if label in ("add", "multiply") else args))
        digests[position] = hashlib.sha256(text.encode()).hexdigest()
    system = structure.dynamics.source if structure.dynamics else ""
    text = repr((sorted(digests[node] for node in structure.outputs), system))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
