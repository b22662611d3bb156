"""A group's predictions between its observations."""

import numpy as np
import pandas as pd

from nlmeppz.binding.description import Fitted
from nlmeppz.binding.table import numbers
from nlmeppz.exceptions import FormulaError
from nlmeppz.inference.residuals import means
from nlmeppz.plots.observations import Observations

_POINTS = 150


def _has_curves(seen: Observations) -> bool:
    """Say whether x alone moves the prediction within a group, so that a curve exists."""
    blueprint, frame = seen.bound.blueprint, seen.bound.table.frame
    structure = blueprint.structure
    read = structure.graph.leaves([structure.responses[seen.number].mean], "column")
    if blueprint.events:
        drives = seen.column == blueprint.events["time"]
    else:
        read = [*read, *blueprint.covariates]
        drives = seen.column in read and seen.column not in blueprint.text_columns
        # A factor has no values between its levels.
        drives &= not any(
            factor.categories and str(seen.column) in factor.factor.name()
            for info in filter(None, (each.info for each in seen.bound.design.learnt.values()))
            for factor in info.factor_infos.values()
        )
    others = frame[list(set(read) - {seen.column})].iloc[seen.rows]
    return drives and bool((others.groupby(seen.group).nunique() <= 1).all(axis=None))


def curves(fitted: Fitted, seen: Observations, groups: np.ndarray) -> list[np.ndarray] | None:
    """Return x and the individual and population curves, (3, points), for each of `groups`.

    NaN breaks a curve where time starts again. None means that there are no curves.
    """
    if not _has_curves(seen):
        return None
    grid = _between_records if seen.bound.blueprint.events else _across_range
    frames = [grid(seen, group) for group in groups]
    frame = pd.concat(frames, ignore_index=True)
    owner = np.repeat(groups, [len(part) for part in frames])
    try:
        target = seen.bound.on_rows(frame, pd.Series(owner), scatter=False)
    except FormulaError:  # a term such as x / np.median(x) holds for the fitted rows only
        return None
    assert target is not None
    found = np.full((3, len(frame)), np.nan)
    found[0] = numbers(frame[seen.column])
    for row, effects in zip(found[1:], (fitted.fit.effects[target.table.labels], None)):
        row[target.table.kept] = target.to_rows(means(target, fitted.x, effects))[:, seen.number]
    parts = (found[:, owner == group] for group in groups)
    return [np.insert(p, np.flatnonzero(np.diff(p[0]) < 0) + 1, np.nan, axis=1) for p in parts]


def _across_range(seen: Observations, group: int) -> pd.DataFrame:
    """Repeat a row at values of x that are close everywhere, and closer where the data are."""
    own = seen.group == group
    knots = np.unique(seen.x[own] if np.ptp(seen.x[own]) else seen.x)
    steps = np.interp(np.linspace(0, len(knots) - 1, _POINTS), range(len(knots)), knots)
    x = np.union1d(steps, np.linspace(knots[0], knots[-1], _POINTS))
    frame = seen.bound.table.frame.iloc[np.full(len(x), seen.rows[own][0])].copy()
    frame[seen.column] = x
    return frame


def _between_records(seen: Observations, group: int) -> pd.DataFrame:
    """Put observations between a group's records, without changing what the records do.

    Each is a copy of the record after it, since the system advances with that one's covariates.
    """
    table, events = seen.bound.table, seen.bound.blueprint.events
    schedule = seen.bound.problem.mean.schedule  # type: ignore[attr-defined]
    order = schedule.order[schedule.bounds[group] : schedule.bounds[group + 1]]
    records, time = (
        table.frame.iloc[seen.bound.assembly.records[order]].copy(),
        schedule.time[order],
    )
    for name in records.columns.difference(list(events.values()), sort=False):
        records[name] = records[name].bfill().ffill()
    density = min(_POINTS + 20 * schedule.doses[order].sum(), 5000) / (np.ptp(time) or 1)
    pieces = [time[:1]]
    for start, end in zip(time, time[1:]):
        count = 8 + int((end - start) * density) if end > start else 0
        pieces.append(np.append(start + (end - start) * np.linspace(1e-6, 1 - 1e-6, count), end))
    sizes = [len(piece) for piece in pieces]
    frame, added = (
        records.iloc[np.repeat(range(len(time)), sizes)].copy(),
        np.ones(sum(sizes), bool),
    )
    added[np.cumsum(sizes) - 1] = False
    for name in events.values():
        frame[name] = np.where(added, 0, frame[name].to_numpy(dtype=object))
    frame[events["time"]] = np.concatenate(pieces)
    return frame
