"""The simulated designs that the benchmarks share."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from nlmeppz import NonlinearMixedPPZ

sys.path.insert(0, str(Path(__file__).parents[1]))
from simulated import ORAL, ORAL_COV

DOCS = Path(__file__).parents[2] / "docs"


@dataclass(frozen=True)
class Design:
    """A model with proportional error, and its truth. `curve` takes x and natural parameters."""

    formula: str
    x: dict
    curve: Callable
    typical: dict
    start: dict
    logged: bool
    cov: np.ndarray
    sigma: float

    @property
    def mean(self):
        values = np.array(list(self.typical.values()), dtype=float)
        return np.log(values) if self.logged else values

    @property
    def truth(self):
        """The true `params` of the model with the zeros."""
        return np.array([*self.mean, *self.cov[np.tril(self.cov != 0)], self.sigma])

    def data(self, groups, seed):
        rng = np.random.default_rng(seed)
        effects = rng.multivariate_normal(self.mean, self.cov, groups, method="cholesky")
        mean = self.curve(
            *map(np.array, self.x.values()),
            *(np.exp if self.logged else np.array)(effects.T[..., None]),
        )
        y = mean * (1 + self.sigma * rng.standard_normal(mean.shape))
        columns = {name: np.broadcast_to(x, y.shape).ravel() for name, x in self.x.items()}
        ids, response = np.repeat(range(groups), y.shape[1]), self.formula.split()[0]
        return pd.DataFrame({"id": ids, **columns, response: y.ravel()})

    def model(self, data, **changes):
        left = " + ".join(f"log({name})" if self.logged else name for name in self.typical)
        options = {"fixed": f"{left} ~ 1", "cov_zeros": self.cov == 0, "start": self.start}
        return NonlinearMixedPPZ.from_formula(
            self.formula, data, groups="id", error="proportional", **{**options, **changes}
        )


def _hill(dose, base, emax, hill, ed50):
    return base + emax * dose**hill / (ed50**hill + dose**hill)


def _oral(time, dose, ka, volume, clearance):
    k = clearance / volume
    return dose * ka / (volume * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))


CORTISOL = Design(
    "cortisol ~ base + emax * dose**hill / (ed50**hill + dose**hill)",
    {"dose": [0.005, 0.01, 0.1, 0.5, 1, 2, 10]},
    _hill,
    {"base": 50, "emax": 70, "hill": 1.5, "ed50": 0.08},
    {"base": 50, "emax": 70, "hill": 1, "ed50": 0.1},
    False,
    np.array(
        [[20, -4.5, -0.3, 0], [-4.5, 2.5, -0.1, -2e-3], [-0.3, -0.1, 0.05, 0], [0, -2e-3, 0, 1e-5]]
    ),
    0.015**0.5,
)
"""Section 6 of the paper."""

_SD = np.array([0.25, 0.3, 0.25, 0.4])
CYCLE = Design(
    CORTISOL.formula.replace("cortisol", "y"),
    {"dose": np.geomspace(0.002, 4, 12)},
    _hill,
    {"base": 20, "emax": 80, "hill": 1.5, "ed50": 0.08},
    CORTISOL.start | {"base": 25},
    True,
    np.outer(_SD, _SD)
    * np.array([[1, 0.5, 0, 0.4], [0.5, 1, 0.45, 0], [0, 0.45, 1, 0.5], [0.4, 0, 0.5, 1]]),
    0.04,
)
"""Four well-identified effects whose free covariances form a cycle."""

ORAL_DESIGN = Design(
    ORAL,
    {"time": [0.25, 0.5, 1, 2, 4, 6, 9, 12, 24], "dose": 320.0},
    _oral,
    {"ka": 1.4, "V": 30, "CL": 2.8},
    {"ka": 1, "V": 20, "CL": 2},
    True,
    ORAL_COV,
    0.1,
)


def run_all(work, count, jobs):
    """Return a frame of `work(k)` for k up to `count`, which records what warnings would say."""

    def quiet(k):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work(k)

    return pd.DataFrame(Parallel(jobs)(delayed(quiet)(k) for k in range(count)))


def markdown(frame):
    rows = [list(map(str, frame.columns)), ["---"] * frame.shape[1]]
    rows += [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in frame.values]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
