"""A model bound to its data: the object that fits, refits and predictions start from."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmeppz._messages import listing
from nlmeppz.binding.arrays import exog_frame
from nlmeppz.binding.assembly import Assembly
from nlmeppz.binding.blueprint import Blueprint, Specification
from nlmeppz.binding.design import learn_design
from nlmeppz.binding.hints import gather_hints
from nlmeppz.binding.table import (
    Table,
    fitting_table,
    observed_table,
    prediction_table,
    read_groups,
)
from nlmeppz.covariance.pattern import Pattern
from nlmeppz.estimation.pooled import Hints
from nlmeppz.estimation.start import check_vanishing
from nlmeppz.likelihood.problem import NoLikelihood, Problem

UNSEEN = "(new group)"


class Bound:
    """A specification, the rows that it fits, and their `Problem`. It never changes."""

    def __init__(
        self,
        specification: Specification,
        data: pd.DataFrame,
        groups: pd.Series,
        namespace: Mapping[str, Any],
    ) -> None:
        self.blueprint = Blueprint(specification, data.columns, namespace)
        self.table = fitting_table(self.blueprint, data, groups)
        self.design, self.matrix = learn_design(self.blueprint, self.table)
        self.assembly = Assembly(self.blueprint, self.design, self.table, self.matrix)
        self.problem: Problem = self.assembly.problem
        with self.explained():
            if all(p.start is not None for p in self.blueprint.structure.parameters):
                beta = self.design.constant * self.hints.guess[self.design.owner]
                features = self.problem.fixed_features(beta)
                check_vanishing(self.problem, self.hints, features)

    def __reduce__(self) -> tuple:
        """Travel to a worker as the inputs, since patsy's objects cannot be pickled."""
        inputs = self.specification, self.table.frame, self.groups, self.blueprint.namespace
        return Bound, inputs

    @property
    def specification(self) -> Specification:
        """The specification that rebuilds this model from `table.frame` and `groups`."""
        zeros = self.problem.parameters.pattern.zero_pairs
        return replace(self.blueprint.specification, cov_zeros=zeros)

    @property
    def groups(self) -> pd.Series:
        """Each kept row's label."""
        table = self.table
        codes = pd.Categorical.from_codes(table.group, table.labels, validate=False)
        return pd.Series(codes, table.frame.index, name=table.labels.name)

    @cached_property
    def hints(self) -> Hints:
        with np.errstate(all="ignore"):
            return gather_hints(self.assembly, self.problem, self.design.constant)

    def with_pattern(self, pattern: Pattern) -> "Bound":
        parameters = replace(self.problem.parameters, pattern=pattern)
        return self._with(problem=replace(self.problem, parameters=parameters))

    def with_observations(self, y: np.ndarray, censored: np.ndarray | None) -> "Bound":
        """Return the model for other responses, given as its error model holds them."""
        model = replace(self.problem.error_model, y=y, censored=censored)
        return self._with(problem=replace(self.problem, error_model=model))

    def resampled(self, chosen: np.ndarray) -> "Bound":
        """Return the model for some groups, with repeats, under the same meaning of each term."""
        table, order = self.table, self.assembly.records
        sizes = np.bincount(table.group)
        group = np.repeat(np.arange(len(chosen)), sizes[chosen])
        within = np.arange(len(group)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[group]
        rows = order[(np.cumsum(sizes) - sizes)[chosen][group] + within]
        table = Table(
            table.frame.iloc[rows], group, table.labels[chosen], table.measured[rows], rows
        )
        return self._on(table, self.matrix[rows], responses=True, scatter=True)

    def on_rows(self, data: pd.DataFrame, groups: pd.Series, scatter: bool) -> "Bound | None":
        """Return the model on new rows, without responses; None if no row can be predicted."""
        table = prediction_table(self.blueprint, data, groups, scatter)
        if not len(table.kept):
            return None
        return self._on(table, self.design.matrix(self.blueprint, table), False, scatter)

    def on_observations(self, data: pd.DataFrame, groups: pd.Series) -> "Bound":
        """Return the model on new rows with responses."""
        table = observed_table(self.blueprint, data, groups)
        if not len(table.kept):
            raise ValueError("No row of the new data has a response and all that it needs.")
        return self._on(table, self.design.matrix(self.blueprint, table), True, True)

    def read_rows(self, data: Any, groups: Any) -> tuple[pd.DataFrame, pd.Series]:
        """Return new data and its labels. With none to be found, all rows are one new group."""
        frame, table = exog_frame(data, self.specification.exog_names), self.table
        if groups is None and table.labels.name in frame.columns:
            groups = table.labels.name
        if groups is not None:
            return frame, read_groups(groups, frame)
        labels = pd.Series(UNSEEN, frame.index, dtype=object)
        if self.specification.groups is None:
            # Labels that came as an array still hold for the very rows that they came with.
            unique = frame.index.is_unique and table.frame.index.is_unique
            rows = frame.index.get_indexer(table.frame.index) if unique else table.kept
            names = [name for name in self.blueprint.predictors if name in frame.columns]
            within = rows.min() >= 0 and rows.max() < len(frame)
            if within and frame[names].iloc[rows].equals(table.frame[names]):
                labels.iloc[rows] = self.groups.to_numpy(dtype=object)
        return frame, labels

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Lay values (observations, ...) out as (table's rows, responses, ...), NaN elsewhere."""
        cells = self.assembly.cells
        out = np.full((*self.table.measured.shape, *values.shape[1:]), np.nan)
        out[cells.row, cells.response] = values
        return out

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Run numerical code quietly, and put its complaints in the user's labels."""
        try:
            with np.errstate(all="ignore"):
                yield
        except NoLikelihood as error:
            raise ValueError(self._explain(error)) from None

    def _explain(self, error: NoLikelihood) -> str:
        if error.cause == "groups":
            where = listing(self.table.labels[error.positions]) or "some groups"
            return (
                f"At the start values the data have no likelihood in the groups {where}: a mean "
                "is not finite, or a scale is not positive. Check `start` and the error model."
            )
        cells = self.assembly.cells
        rows = self.table.describe_rows(cells.row[error.positions])
        if error.cause == "zero":
            kind = self.blueprint.scatter.kinds[cells.response[error.positions[0]]]
            return (
                f"The prediction is 0 whatever the parameters in {rows}, and error={kind!r} allows "
                "no scatter around 0. Use error='combined', or leave these rows out with `subset`."
            )
        return (
            f"The formula is not finite at the start values in {rows}. Look for a division by 0, "
            "or the log or root of a negative number, and check `start`."
        )

    def _on(self, table: Table, matrix: np.ndarray, responses: bool, scatter: bool) -> "Bound":
        parameters = self.problem.parameters
        assembly = Assembly(
            self.blueprint, self.design, table, matrix, parameters, responses, scatter
        )
        return self._with(table=table, matrix=matrix, assembly=assembly, problem=assembly.problem)

    def _with(self, **changes: Any) -> "Bound":
        other = object.__new__(Bound)
        vars(other).update(vars(self), **changes)
        vars(other).pop("hints", None)
        return other
