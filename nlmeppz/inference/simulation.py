"""New observations from a fitted model."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from nlmeppz.binding.blueprint import Blueprint
from nlmeppz.binding.bound import Bound
from nlmeppz.binding.description import Fitted
from nlmeppz.formula.functions import OPERATIONS
from nlmeppz.likelihood.correlation import Whitening
from nlmeppz.likelihood.errors import Errors
from nlmeppz.likelihood.layout import Block

_INVERSES: dict[Any, Callable[[np.ndarray], np.ndarray]] = {
    OPERATIONS["log"]: np.exp,
    OPERATIONS["log2"]: np.exp2,
    OPERATIONS["log10"]: lambda values: 10**values,
    OPERATIONS["log1p"]: np.expm1,
}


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
    if isinstance(errors.whitening, Whitening):
        if not np.isfinite(errors.whitening.precision).all():
            raise ValueError("rho is negative, so a group's times must be whole steps apart.")
        noise = errors.whitening.colour(noise)
    return centre + scale * noise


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


def check_nsim(nsim: Any) -> None:
    if not isinstance(nsim, Integral) or isinstance(nsim, bool) or int(nsim) < 1:
        raise ValueError(f"nsim must be a whole number from 1, not {nsim!r}.")


def simulate(
    fitted: Fitted, data: Any, groups: Any, nsim: int, seed: int, latent: bool
) -> pd.DataFrame:
    """Return `nsim` copies of the design, one below the other, with simulated responses."""
    check_nsim(nsim)
    bound, rng = fitted.bound, np.random.default_rng(seed)
    frame, target, kept = _design(bound, data, groups)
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
    out = frame.iloc[np.tile(np.arange(len(frame)), nsim)].copy()
    marks: dict[Any, np.ndarray] = {}
    for k in range(len(bound.blueprint.responses)):
        values, flag = np.full((nsim, len(frame)), np.nan), np.zeros((nsim, len(frame)), dtype=int)
        values[:, kept] = target.to_rows(y)[:, k].T
        flag[:, kept] = np.nan_to_num(target.to_rows(flags)[:, k].T)
        _store_response(out, bound.blueprint, k, values.ravel())
        if (column := bound.blueprint.censored.get(k)) is not None:
            marks[column] = np.where(flag != 0, flag, marks.get(column, 0))
            out[column] = marks[column].ravel()
    taken = "sim" in bound.table.frame.columns or bound.table.labels.name == "sim"
    out["sim_" if taken else "sim"] = np.repeat(range(nsim), len(frame))
    return out if nsim == 1 else out.reset_index(drop=True)


def _design(bound: Bound, data: Any, groups: Any) -> tuple[pd.DataFrame, Bound, np.ndarray]:
    """Return the rows to simulate with their labels, the model on them, and the rows it kept."""
    name = "groups" if bound.table.labels.name is None else bound.table.labels.name
    if data is None:
        if groups is not None:
            raise ValueError("groups labels the rows of new data, so give data too.")
        frame = bound.table.frame.copy()
        if name not in frame.columns:
            frame.insert(0, name, bound.table.labels[bound.table.group])
        return frame, bound, np.arange(len(frame))
    frame, labels = bound.read_rows(data, groups)
    target = bound.on_rows(frame, labels, scatter=True)
    if target is None:
        raise ValueError("No row of the new data has all the values that a simulation needs.")
    if groups is not None and name not in bound.table.frame.columns:
        frame = frame.copy()
        frame[name] = labels.array
    return frame, target, target.table.kept


def _store_response(out: pd.DataFrame, blueprint: Blueprint, k: int, values: np.ndarray) -> None:
    """Write a response's column.

    For a response such as ``log(conc)``, the observed ``conc`` must not stay beside the simulated
    values, or a refit would read it. It is computed where the function has a plain inverse, and
    removed elsewhere.
    """
    graph, response = blueprint.structure.graph, blueprint.structure.responses[k]
    node = graph.nodes[response.observed]
    if node.kind == "column":
        out[node.label] = values
        return
    out[response.name] = values
    if node.label in _INVERSES and (inner := graph.nodes[node.args[0]]).kind == "column":
        out[inner.label] = _INVERSES[node.label](values)
        return
    needed = {*blueprint.predictors, *blueprint.error_columns, *blueprint.events.values()}
    for name in set(graph.leaves([response.observed], "column")) - needed:
        if name in out.columns:
            del out[name]
