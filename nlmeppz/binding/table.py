"""The rows and columns that a model uses: subsets, missing data and the types of columns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmeppz._messages import listing, suggestion
from nlmeppz.binding.blueprint import Blueprint
from nlmeppz.pk.records import classify

_MISSING_MARKS = ("", ".", "-", "?", "NA", "N/A", "NAN", "NULL", "BLQ", "BQL")
_MOST_CODES = 12


@dataclass(frozen=True)
class Table:
    """The kept rows, in the user's order.

    Attributes
    ----------
    frame : DataFrame
        The used columns, with the user's index.
    group : ndarray of int, (rows,)
        Each row's position in `labels`.
    measured : ndarray of bool, (rows, responses)
        The cells to fit, or to predict.
    kept : ndarray of int, (rows,)
        Each row's position among those offered.
    dropped_rows, dropped_columns, dropped_groups
        How many rows were lost to missing values, in which columns, and the groups left empty.
    """

    frame: pd.DataFrame
    group: np.ndarray
    labels: pd.Index
    measured: np.ndarray
    kept: np.ndarray
    dropped_rows: int = 0
    dropped_columns: tuple = ()
    dropped_groups: tuple = ()

    @cached_property
    def observed(self) -> np.ndarray:
        """Which rows have a response."""
        return np.asarray(self.measured.any(axis=1))

    def describe_rows(self, rows: np.ndarray) -> str:
        """Name rows in the user's labels, with their groups."""
        rows = np.unique(rows)
        groups = self.labels[np.unique(self.group[rows])]
        return (
            f"{_counted(rows, 'row')} {listing(self.frame.index[rows])} "
            f"({_counted(groups, 'group')} {listing(groups, 4)})"
        )


def as_frame(data: Any) -> pd.DataFrame:
    """Return a DataFrame for a frame, a dict of columns or a structured array."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if scalars else None)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise ValueError(
        f"data must be a DataFrame or a dict of columns, not {type(data).__name__}. To read a "
        "file, use nlmeppz.read_data."
    )


def read_groups(groups: Any, data: pd.DataFrame) -> pd.Series:
    """Return each row's label, from a column's name or an array."""
    if groups is None or np.isscalar(groups):
        if groups not in data.columns:
            raise ValueError(
                f"groups is {groups!r}, which is no column.{suggestion(groups, data.columns)}"
            )
        return _take_columns(data, [groups])[groups]
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    ordered = isinstance(groups, Sequence) or getattr(groups, "ndim", None) == 1
    if not ordered or len(groups) != len(data):
        raise ValueError(
            f"groups must name a column, or give one label for each of the {len(data)} rows."
        )
    return _aligned(groups, data) if isinstance(groups, pd.Series) else pd.Series(groups)


def read_subset(subset: Any, data: pd.DataFrame) -> np.ndarray:
    """Return the positions that a boolean mask or a list of index labels selects."""
    if isinstance(subset, pd.Series) and pd.api.types.is_bool_dtype(subset):
        subset = _aligned(subset, data).to_numpy(dtype=bool, na_value=False)
    try:
        chosen = np.atleast_1d(np.asarray(pd.Series(np.arange(len(data)), data.index).loc[subset]))
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be True or False for each of the {len(data)} rows, or labels of the "
            f"data's index: {error}"
        ) from None
    if not len(chosen):
        raise ValueError("subset selects no rows.")
    if data.index.is_unique and len(np.unique(chosen)) < len(chosen):
        raise ValueError(
            "subset repeats a label of the data's index. For a mask, give True and False, not 1 "
            "and 0."
        )
    return np.unique(chosen)


def doses_left_out(
    events: Mapping[str, Any], data: pd.DataFrame, groups: pd.Series, chosen: np.ndarray
) -> pd.Index:
    """Return the doses outside `chosen` whose group goes on, in file order, without a reset."""

    def item(role: str) -> np.ndarray:
        values = data[events[role]].astype(object) if role in events else np.zeros(len(data))
        return np.asarray(pd.to_numeric(values, errors="coerce"), dtype=float)

    kept = np.isin(np.arange(len(data)), chosen)
    continues = ~(np.isin(item("evid"), (3, 4)) | (item("ss") == 1))
    following = pd.Series(np.where(kept, continues, np.nan)).groupby(pd.factorize(groups)[0])
    return data.index[~kept & (item("amt") > 0) & (following.bfill().to_numpy() == 1)]


def observed_table(blueprint: Blueprint, data: pd.DataFrame, groups: pd.Series) -> Table:
    """Keep the rows that have a likelihood, or under ``missing="raise"`` name the others."""
    needs = [blueprint.response_columns(k) for k in range(len(blueprint.responses))]
    return _select(blueprint, data, groups, needs, blueprint.error_columns, strict=True)


def fitting_table(blueprint: Blueprint, data: pd.DataFrame, groups: pd.Series) -> Table:
    """Return the observed rows, if they are enough to fit."""
    table = observed_table(blueprint, data, groups)
    for name, column in zip(blueprint.responses, table.measured.T):
        if not column.any():
            where = f" Values are missing in {listing(table.dropped_columns)}."
            raise ValueError(
                f"No usable row has a value of {name!r}.{where * bool(table.dropped_columns)}"
            )
    if len(table.labels) < 2:
        raise ValueError(
            f"The data hold one group only, {listing(table.labels)}. Variation between groups "
            "cannot be estimated from fewer than two."
        )
    for name in blueprint.covariates:
        _refuse_numbers_read_as_text(blueprint, table.frame[name])
    for name, texts in blueprint.text_columns.items():
        _refuse_absent_levels(table.frame[name], texts)
    return table


def prediction_table(
    blueprint: Blueprint, data: pd.DataFrame, groups: pd.Series, scatter: bool
) -> Table:
    """Keep the rows that can be predicted; with `scatter`, those that can be simulated."""
    extra = blueprint.error_columns if scatter else []
    needs: list[list[Any]] = [[]] * len(blueprint.responses)
    return _select(blueprint, data, groups, needs, extra, strict=False, every_row=not scatter)


def numbers(column: pd.Series, rows: np.ndarray | None = None) -> np.ndarray:
    """Return a column as floats, NaN where missing or outside the mask `rows`."""
    kind = column.dtype
    if not pd.api.types.is_numeric_dtype(kind) or pd.api.types.is_complex_dtype(kind):
        if kind.kind in "mMc":
            raise ValueError(f"The column {column.name!r} holds {kind}; convert it to numbers.")
        cells = column.astype(object) if rows is None else column.astype(object).where(rows)
        column = pd.to_numeric(cells, errors="coerce")
        if (text := column.isna().to_numpy() & cells.notna().to_numpy()).any():
            raise ValueError(
                f"The column {cells.name!r} must hold numbers, but has "
                f"{listing(pd.unique(cells[text]), 4)} in {_counted(cells[text], 'row')} "
                f"{listing(cells.index[text], 4)}. Make a missing value NaN; for a value beyond a "
                "limit, give the limit and mark the row with `censored`."
            )
    values = column.to_numpy(dtype=float, na_value=np.nan)
    values = values if rows is None else np.where(rows, values, np.nan)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"The column {column.name!r} is infinite in {_counted(values[infinite], 'row')} "
            f"{listing(column.index[infinite])}."
        )
    return values


def _select(
    blueprint: Blueprint,
    data: pd.DataFrame,
    groups: pd.Series,
    needs: list[list[Any]],
    extra: list[Any],
    strict: bool,
    every_row: bool = False,
) -> Table:
    events, structure = blueprint.events_in(data.columns), blueprint.structure
    if strict:
        events = {**blueprint.events, **events}
    wanted = [*blueprint.predictors, *extra, *events.values(), *(c for n in needs for c in n)]
    frame = _take_columns(data, dict.fromkeys(wanted))
    everywhere = np.ones(len(frame), dtype=bool)
    may_measure, acting = classify(frame, events) if events else (everywhere, ~everywhere)
    may_measure = everywhere if every_row else may_measure
    absent = {name: frame[name].isna().to_numpy() for name in frame.columns}

    # A column is needed only on the rows whose part in the model reads it.
    required = [(name, everywhere) for name in blueprint.covariates]
    if structure.dynamics is not None:
        required.append((events["time"], everywhere))
        for key, node in structure.dynamics.inputs.items():
            rows = acting if key.startswith(("lag", "F")) else everywhere
            required += [(name, rows) for name in structure.graph.leaves([node], "column")]
    gaps = {groups.name if groups.name is not None else "groups": groups.isna().to_numpy()}

    def lacking(name: Any, rows: np.ndarray) -> np.ndarray:
        gaps[name] = gaps.get(name, False) | (absent[name] & rows)
        return absent[name]

    for name, rows in required:
        lacking(name, rows)
    incomplete = np.any(list(gaps.values()), axis=0)
    present = [~np.any([absent[c] for c in need] or [~everywhere], axis=0) for need in needs]
    measured = np.column_stack(present) & (may_measure & ~incomplete)[:, None]
    empty = may_measure & ~np.any(present, axis=0)
    for number, (need, response) in enumerate(zip(needs, structure.responses)):
        for name in [*structure.graph.leaves([response.mean], "column"), *extra]:
            measured[:, number] &= ~lacking(name, may_measure & present[number])
        for name in need:
            flag = name == blueprint.censored.get(number)
            lacking(name, may_measure & ~absent[need[0]] if flag else empty)
    lost = np.any(list(gaps.values()), axis=0)
    columns = tuple(name for name, gap in gaps.items() if gap.any())
    if strict and lost.any() and blueprint.specification.missing != "drop":
        places = (f"{name!r} in {_rows(frame, gaps[name])}" for name in columns)
        raise ValueError(
            f"Values are missing: {'; '.join(places)}. missing='drop' leaves them out."
        )

    codes, labels = _factorize(groups)
    alive = np.bincount(codes[measured.any(axis=1)], minlength=len(labels)) > 0
    belongs = np.append(alive, False)[codes]
    if (vital := acting & incomplete & (belongs | (codes < 0))).any():
        names = [name for name in columns if (gaps[name] & vital).any()]
        raise ValueError(
            f"A dose or reset lacks a value of {listing(names)}, in {_rows(frame, vital)}. Leaving "
            "it out would change every later prediction of its group, so fill the value in."
        )
    kept = np.flatnonzero(belongs & ~incomplete & (measured.any(axis=1) | bool(events)))
    return Table(
        frame.iloc[kept],
        (np.cumsum(alive) - 1)[codes[kept]],
        labels[alive].rename(groups.name),
        measured[kept],
        kept,
        int(lost.sum()),
        columns,
        tuple(labels[~alive]),
    )


def _take_columns(data: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    names = list(names)
    for name in names:
        if name not in data.columns:
            raise ValueError(f"The data lack the column {name!r}.{suggestion(name, data.columns)}")
        if not data.columns.is_unique and list(data.columns).count(name) > 1:
            raise ValueError(f"The data have more than one column named {name!r}.")
    return data[names]


def _factorize(groups: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number the labels in sorted order, so that the order of rows does not matter."""
    try:
        codes, labels = pd.factorize(groups)
    except TypeError:
        raise ValueError("groups must hold one label a row, such as a number or a name.") from None
    labels = pd.Index(labels, tupleize_cols=False)
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([repr(label) for label in labels], kind="stable")
    labels = labels[order]
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(list(labels), tupleize_cols=False)
    return np.append(np.argsort(order), -1)[codes], labels


def _aligned(series: pd.Series, data: pd.DataFrame) -> pd.Series:
    """Match a Series to the data by label where both have the same labels, else by position."""
    index = series.index
    if index.equals(data.index) or not (index.is_unique and data.index.isin(index).all()):
        return series
    return series.loc[data.index]


def _refuse_numbers_read_as_text(blueprint: Blueprint, column: pd.Series) -> None:
    """Stop a numeric covariate that was read as text from becoming a factor."""
    if pd.api.types.is_numeric_dtype(column):
        numbers(column)
        return
    name = re.escape(str(column.name))
    factor = re.compile(rf"""\bC\(\s*(Q\(\s*["']|`)?{name}["'`]?\s*[,)]|{name}\W*[=!]=""")
    if isinstance(column.dtype, pd.CategoricalDtype) or any(map(factor.search, blueprint.terms)):
        return
    levels = column.drop_duplicates().astype(object)
    values = pd.to_numeric(levels, errors="coerce").astype(float)
    words = levels[values.isna().to_numpy()]
    if not len(words):
        text = pd.api.types.infer_dtype(levels) in ("string", "mixed", "mixed-integer")
        suspect = text and (len(levels) > _MOST_CODES or (values % 1 != 0).any())
    else:
        marks = words.astype(str).str.strip().str.upper().isin(_MISSING_MARKS)
        suspect = len(words) < (len(levels) if marks.all() else 0.3 * len(levels))
    if suspect:
        rows = column.isin(words).to_numpy()
        found = f", with {listing(words, 4)} in {_rows(column, rows)}" if len(words) else ""
        raise ValueError(
            f"The column {column.name!r} holds numbers as text{found}. Convert it, with NaN for a "
            "missing value; or, if it is a factor, wrap it in C() in `fixed`."
        )


def _refuse_absent_levels(column: pd.Series, texts: list[str]) -> None:
    """Refuse a comparison with text that is false on every row."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = list(column.cat.categories if categorical else column.dropna().unique())
    for text in (text for text in texts if text not in levels):
        raise ValueError(
            f"The formula compares {column.name!r} with the text {text!r}, but the column holds "
            f"{listing(levels)}.{suggestion(text, (v for v in levels if isinstance(v, str)))} "
            "For a level that these rows lack, make the column categorical with that category."
        )


def _rows(frame: pd.DataFrame | pd.Series, mask: np.ndarray) -> str:
    return f"{_counted(frame.index[mask], 'row')} {listing(frame.index[mask])}"


def _counted(items: Any, noun: str) -> str:
    return noun if len(items) == 1 else f"{noun}s"
