"""The Laplace approximation, with the exact curvature at each group's mode, and its score."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlmeppz.likelihood.evaluation import Evaluation
from nlmeppz.likelihood.problem import Point, Problem
from nlmeppz.likelihood.quadrature import Integrator, Sums
from nlmeppz.likelihood.sites import Proposal, Sites, find_sites, outer, times


@dataclass(frozen=True)
class LaplaceEvaluation(Evaluation):
    """An evaluation whose proposals stand for the posteriors.

    `sums.direct` is the whole score in the features and θ, and `modes` the sites that the search
    found, from which the next search starts.
    """

    modes: Sites

    @classmethod
    def at(cls, problem: Problem, x: np.ndarray, previous: Sites | None) -> "LaplaceEvaluation":
        """Evaluate a point. Raises LinAlgError where a mode's curvature is not a maximum's."""
        point, random = problem.point(x), problem.random
        modes = sites = find_sites(problem, point, previous, 1e-7)
        size = 0.02 if problem.mean.noisy else 1e-3
        scale = problem.natural_scale(x)[problem.parameters.variances] ** 0.5
        floor = np.where(problem.linked[random], scale**-2.0, 1e-6 * scale**-2.0)
        steps = size / np.sqrt(np.maximum(np.einsum("gii->gi", sites.precision), floor))
        effects = sites.local.effects
        for _ in range(8):
            value, centre, up, down = _stencil(
                problem, point, effects, steps[:, None] * np.eye(len(random))
            )
            slopes = (up - down) / (2 * steps[:, None])
            precision = -(slopes[:, random] + slopes[:, random].swapaxes(1, 2)) / 2
            shift = centre[:, random] + times(precision, effects)
            sites = replace(sites, precision=precision, shift=shift)
            proposal = Proposal(problem, point, sites)
            u = effects @ proposal.inverse.T
            distance = (times(proposal.lower.swapaxes(1, 2), proposal.centre - u) ** 2).sum(axis=1)
            if not distance.max() > (1e-8 if problem.mean.noisy else 1e-13):
                break
            effects = proposal.centre @ proposal.factor.T

        # The change of the log-determinant is a second difference of the gradient.
        step = 0.1 if problem.mean.noisy else 0.01
        _, _, up, down = _stencil(problem, point, effects, step * proposal.spread)
        tilt = (up + down - 2 * centre[..., None]).sum(axis=2) / (2 * step**2)
        drift = times(proposal.spread, times(proposal.spread.swapaxes(1, 2), tilt[:, random]))
        count, q = effects.shape
        sums = Sums(
            value - 0.5 * (u * u).sum(axis=1) + proposal.log_volume,
            np.zeros(count),
            np.zeros((count, q)),
            np.zeros((count, q, q)),
            centre + tilt + times(slopes, drift),
            np.zeros((count, 0, 0)),
        )
        return cls(Integrator(problem, point, sites), np.zeros(count, dtype=int), sums, modes)

    @cached_property
    def group_scores(self) -> np.ndarray:
        at_mode, in_sigma = self.integrator.proposal.scores(self.sums.first, self.sums.excess)
        pull = outer(at_mode, self.sums.direct[:, self.problem.random] - at_mode)
        return self.problem.group_scores(
            self.sums.direct, in_sigma + (pull + pull.swapaxes(1, 2)) / 2
        )

    def moved(self, x: np.ndarray, distance: float) -> "LaplaceEvaluation":
        return LaplaceEvaluation.at(self.problem, x, self.modes)

    def hessian(
        self, free: np.ndarray, feasible: Callable[[np.ndarray], bool], differences: bool = True
    ) -> np.ndarray:
        return self.differenced(lambda x: self.moved(x, 0).score, free, feasible)


def _stencil(
    problem: Problem, point: Point, effects: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return log p(y | b), its gradient (N, D + r), and that at b ± each column of `steps`."""
    q = effects.shape[1]
    draws = effects[..., None] + np.concatenate([0 * steps[..., :1], steps, -steps], axis=2)
    value, gradient = problem.conditional_everywhere(point, draws, tuple(range(problem.nfeatures)))
    gradient = gradient.swapaxes(0, 1)
    centre = np.where(np.isfinite(value).all(axis=1), value[:, 0], -np.inf)
    return centre, gradient[..., 0], gradient[..., 1 : q + 1], gradient[..., q + 1 :]
