"""The two estimators of a covariance with zeros from an unconstrained one."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from nlmeppz.covariance.conditional import fit_pattern
from nlmeppz.covariance.pattern import Pattern, align_frame, is_positive_definite, read_pattern
from nlmeppz.exceptions import ConvergenceWarning, NotPositiveDefiniteWarning


def icf(cov: Any, zeros: Any, *, tol: float = 1e-11, maxiter: int = 100_000) -> Any:
    r"""Fit a covariance matrix with prescribed zeros by Iterative Conditional Fitting.

    Minimises :math:`\operatorname{tr}(S\Sigma^{-1}) + \log|\Sigma|`, which gives the Gaussian
    maximum likelihood estimate when `cov` is a sample covariance :math:`S`.

    Parameters
    ----------
    cov : array_like or DataFrame, (q, q)
        A symmetric, positive definite matrix.
    zeros : pairs, boolean matrix, DataFrame, "diagonal" or None
        Where the result is zero. Pairs hold positions from 0, or a frame's labels.
    tol : float
        Stop when a sweep changes no entry by more than this, on the scale of correlations.
    maxiter : int
        The most sweeps. A `ConvergenceWarning` says when they were too few.

    Returns
    -------
    ndarray or DataFrame
        Positive definite, with exact zeros. It is a stationary point; where the zeros fit `cov`
        very badly there can be several.

    Examples
    --------
    >>> icf([[4, -3, 3], [-3, 4, -3], [3, -3, 4]], [(0, 2)]).round(3)[0].tolist()
    [4.0, -1.714, 0.0]
    """
    matrix, pattern = _read(cov, zeros)
    if not is_positive_definite(matrix):
        raise ValueError("cov must be positive definite; otherwise there may be no maximum.")
    fitted, converged = fit_pattern(matrix, pattern, tol=tol, maxiter=maxiter)
    if not converged:
        warnings.warn(
            f"ICF was still moving after {maxiter} sweeps. Raise maxiter.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _like(cov, fitted)


def zero_forced(cov: Any, zeros: Any, repair: float | None = None) -> Any:
    r"""Write zeros into a covariance matrix, the common shortcut that `icf` replaces.

    Parameters
    ----------
    cov : array_like or DataFrame, (q, q)
        A symmetric matrix.
    zeros : pairs, boolean matrix, DataFrame, "diagonal" or None
        As for `icf`.
    repair : float, optional
        A positive number :math:`u`, such as :math:`1/N^2` for N groups. If it is given,
        :math:`\max(-\lambda_{min}, 0) + u` is added to the diagonal.

    Returns
    -------
    ndarray or DataFrame

    Warns
    -----
    NotPositiveDefiniteWarning
        If the result is not positive definite.
    """
    matrix, pattern = _read(cov, zeros)
    forced = np.where(pattern.zeros, 0.0, matrix)
    lowest = np.linalg.eigvalsh(forced)[0]
    if repair is not None:
        if isinstance(repair, bool | str) or not 0 < repair < np.inf:
            raise ValueError(
                f"repair must be a positive number such as 1 / ngroups**2, not {repair!r}."
            )
        forced += (max(-lowest, 0) + repair) * np.eye(len(forced))
    if not is_positive_definite(forced):
        warnings.warn(
            "With its zeros forced the matrix is not positive definite: its smallest eigenvalue "
            f"is {lowest:.4g}. Use icf(), or a larger `repair`.",
            NotPositiveDefiniteWarning,
            stacklevel=2,
        )
    return _like(cov, forced)


def _read(cov: Any, zeros: Any) -> tuple[np.ndarray, Pattern]:
    labelled = isinstance(cov, pd.DataFrame)
    matrix = np.array(align_frame(cov, list(cov.index), "cov") if labelled else cov, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"cov must be a square matrix, but has shape {matrix.shape}.")
    names = list(cov.index) if labelled else list(range(len(matrix)))
    for i, j in np.argwhere(~np.isfinite(matrix)):
        raise ValueError(f"cov is {matrix[i, j]} at ({names[i]}, {names[j]}).")
    sd = np.sqrt(np.abs(np.diag(matrix)))
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > 1e-8 * np.outer(sd, sd)):
        raise ValueError(f"cov is not symmetric at ({names[i]}, {names[j]}).")
    return (matrix + matrix.T) / 2, read_pattern(zeros, names, "zeros")


def _like(cov: Any, matrix: np.ndarray) -> Any:
    if isinstance(cov, pd.DataFrame):
        return pd.DataFrame(matrix, index=cov.index, columns=cov.index)
    return matrix
