"""New observations from a fitted model."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from nlmeppz.binding.bound import Bound
from nlmeppz.binding.description import Fitted
from nlmeppz.likelihood.errors import Errors
from nlmeppz.likelihood.layout import Block


def draw_means(
    bound: Bound, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return means (observations, count) of new groups, and how many effects were drawn again.

    Effects that leave the model's domain have likelihood zero, so they are drawn again.
    """
    problem, point = bound.problem, bound.problem.point(x)
    factor, shape = np.linalg.cholesky(point.sigma), (problem.ngroups, len(point.sigma), count)
    effects, redrawn = factor @ rng.standard_normal(shape), 0
    mean = np.empty((len(problem.layout.group), count))
    open_ = np.arange(count)
    for _ in range(200):
        mean[:, open_] = found = problem.predict(point.features, effects[..., open_])
        centre, scale = location_and_scale(point.errors, found)
        undefined = ~(np.isfinite(centre) & (scale >= 0))
        groups, draws = np.nonzero(np.logical_or.reduceat(undefined, problem.layout.starts))
        if not len(groups):
            return mean, redrawn
        effects[groups, :, open_[draws]] = rng.standard_normal((len(groups), shape[1])) @ factor.T
        redrawn, open_ = redrawn + len(groups), np.unique(open_[draws])
    rows = bound.table.describe_rows(bound.assembly.cells.row[undefined.any(axis=1)])
    raise ValueError(f"The model has no finite mean and scale for most effects in {rows}.")


def location_and_scale(errors: Errors, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals' centre and scale for means (observations, M), on the scale of y."""
    block, mean = every_row(len(mean)), mean[:, None]
    scale = np.broadcast_to(errors.scale(block, mean), mean.shape)
    return errors.model.transformed(block, mean)[:, 0], scale[:, 0]


def add_errors(errors: Errors, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return observations around means (observations, M), on the scale of the error model's y."""
    shape = errors.shape(every_row(len(mean)))
    noise = errors.distribution.draw(rng, mean.shape, None if shape is None else shape[:, 0])
    centre, scale = location_and_scale(errors, mean)
    return centre + scale * (errors.whitening.colour(noise) if errors.whitening else noise)


def every_row(count: int) -> Block:
    """Return all observations as a block of one column."""
    return Block(np.zeros(1, dtype=int), np.arange(count)[:, None], None)


def natural_scale(bound: Bound, y: np.ndarray) -> np.ndarray:
    """Undo the logarithm of exponential errors, for y (observations, M)."""
    logged = bound.problem.error_model.logged
    return y if logged is None else np.exp(y, where=logged[:, None], out=y.copy())


def censoring_limits(fitted: Bound, target: Bound) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper limit of each of `target`'s observations, on the scale of y.

    The data show limits only where they bit. A fitted row that was not censored takes the nearest
    limit that its value respects, and a new row the commonest.
    """
    model, response = fitted.problem.error_model, target.assembly.cells.response
    limits = np.full((2, len(response)), -np.inf)
    for side, found in zip((1, -1), limits) if model.censored is not None else ():
        for k in range(len(fitted.blueprint.responses)):
            bitten = (fitted.assembly.cells.response == k) & (model.censored == side)
            seen, counts = np.unique(side * model.y[bitten], return_counts=True)
            if len(seen) and target is fitted:
                nearest = np.searchsorted(seen, side * model.y[response == k], side="right")
                found[response == k] = np.append(-np.inf, seen)[nearest]
            elif len(seen):
                found[response == k] = seen[counts.argmax()]
    return limits[0], -limits[1]


def censor(y: np.ndarray, limits: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return y (observations, M) as it would be recorded, and its censoring flags."""
    lower, upper = (limit[:, None] for limit in limits)
    return np.clip(y, lower, upper), (y < lower).astype(int) - (y > upper)


def simulated_model(bound: Bound, x: np.ndarray, rng: np.random.Generator) -> Bound:
    """Return the model with one new set of responses on the fitted design."""
    with bound.explained():
        y = add_errors(bound.problem.point(x).errors, draw_means(bound, x, 1, rng)[0], rng)
    y, flags = censor(y, censoring_limits(bound, bound))
    return bound.with_observations(y[:, 0], flags[:, 0] if flags.any() else None)


def simulate(
    fitted: Fitted, data: Any, groups: Any, nsim: int, seed: int, latent: bool
) -> pd.DataFrame:
    """Return `nsim` copies of the design, one below the other, with simulated responses."""
    if not isinstance(nsim, Integral) or nsim < 1:
        raise ValueError(f"nsim must be a whole number from 1, not {nsim!r}.")
    bound, rng = fitted.bound, np.random.default_rng(seed)
    target: Bound | None = bound
    if data is None:
        frame, kept = bound.table.frame.copy(), np.arange(len(bound.table.frame))
        name = bound.table.labels.name
        if name not in frame.columns:
            frame.insert(
                0, "groups" if name is None else name, bound.table.labels[bound.table.group]
            )
    else:
        frame, labels = bound.read_rows(data, groups)
        target = bound.on_rows(frame, labels, scatter=True)
    if target is None:
        raise ValueError("No row of the new data has all the values that a simulation needs.")
    with bound.explained():
        mean, redrawn = draw_means(target, fitted.x, nsim, rng)
        y = add_errors(target.problem.point(fitted.x).errors, mean, rng)
        y, flags = (y, np.zeros(y.shape)) if latent else censor(y, censoring_limits(bound, target))
        y = natural_scale(target, y)
    if redrawn:
        warnings.warn(
            f"{redrawn} draws of the effects left the model's domain and were drawn again.",
            ValueWarning,
            stacklevel=3,
        )
    kept = kept if data is None else target.table.kept
    out = frame.iloc[np.tile(np.arange(len(frame)), nsim)].copy()
    marks: dict[Any, np.ndarray] = {}
    for k, name in enumerate(bound.blueprint.responses):
        values, flag = np.full((nsim, len(frame)), np.nan), np.zeros((nsim, len(frame)), dtype=int)
        values[:, kept] = target.to_rows(y)[:, k].T
        flag[:, kept] = np.nan_to_num(target.to_rows(flags)[:, k].T)
        out[name] = values.ravel()
        if (column := bound.blueprint.censored.get(k)) is not None:
            marks[column] = np.where(flag != 0, flag, marks.get(column, 0))
            out[column] = marks[column].ravel()
    out["sim_" if "sim" in frame.columns and data is None else "sim"] = np.repeat(
        range(nsim), len(frame)
    )
    return out if nsim == 1 else out.reset_index(drop=True)
