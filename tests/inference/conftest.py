"""Fits of linear models that the tests share, and their closed forms."""

import numpy as np
import pandas as pd
import pytest
from simulated import linear_data, linear_model

from nlmeppz import NonlinearMixedPPZ


class ClosedForm:
    """The model of `linear_model`, with ``cov(a, c)`` last if it is free."""

    def __init__(self, data):
        self.groups = [
            (np.column_stack([np.ones(len(rows)), rows.x, rows.z]), rows.y.to_numpy())
            for _, rows in data.groupby("id")
        ]

    @staticmethod
    def sigma(params):
        aa, ab, bb, bc, cc, _, ac = [*params[3:], 0.0][:7]
        return np.array([[aa, ab, ac], [ab, bb, bc], [ac, bc, cc]])

    def by_group(self, params):
        params, values = np.asarray(params), []
        for design, y in self.groups:
            cov = design @ self.sigma(params) @ design.T + params[8] ** 2 * np.eye(len(y))
            miss = y - design @ params[:3]
            values.append(np.linalg.slogdet(2 * np.pi * cov)[1] + miss @ np.linalg.solve(cov, miss))
        return -np.array(values) / 2

    def posterior(self, params, design, y):
        """Return the gain K, and the effects' conditional mean and covariance."""
        params = np.asarray(params)
        sigma = self.sigma(params)
        marginal = design @ sigma @ design.T + params[8] ** 2 * np.eye(len(y))
        gain = sigma @ design.T @ np.linalg.inv(marginal)
        return gain, gain @ (y - design @ params[:3]), sigma - gain @ design @ sigma


@pytest.fixture(scope="session")
def data():
    return linear_data()


@pytest.fixture(scope="session")
def exact(data):
    return ClosedForm(data)


@pytest.fixture(scope="session")
def res(data):
    return linear_model(data).fit()


@pytest.fixture(scope="session")
def one_way():
    """Return a maker of balanced data y = m + b + e, and their model."""

    def make(groups=15, size=4, sd=1.0, seed=0, noise=None, **options):
        rng = np.random.default_rng(seed)
        effects, errors = rng.standard_normal((groups, 1)), rng.standard_normal((groups, size))
        y = 3 + sd * effects + (errors if noise is None else noise(rng, errors))
        frame = pd.DataFrame({"id": np.repeat(range(groups), size), "y": y.ravel()})
        frame["time"] = np.tile(np.arange(size), groups) * options.pop("gap", 1.0)
        model = NonlinearMixedPPZ.from_formula(
            "y ~ m", frame, groups="id", fixed="m ~ 1", **options
        )
        return y, model

    return make
