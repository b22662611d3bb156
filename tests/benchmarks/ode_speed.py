"""Time an ODE fit with likelihood and standard errors, beside pynlme's SAEM on its SciPy model.

Usage: python tests/benchmarks/ode_speed.py
The simulated data are one oral dose with saturable elimination in 50 subjects, with three effects.
pynlme's solver gets a tolerance like ours, which is faster than its default.
"""

import time

import numpy as np
import pandas as pd
from pynlme import fit_nlme
from pynlme.ode import ode_model

from nlmeppz import NonlinearMixedPPZ

GROUPS, DOSE, TIMES = 50, 1000.0, np.array([0.25, 0.5, 1, 2, 4, 6, 8, 12, 16, 24])
START = {"ka": 1.5, "V": 40, "VM": 40, "KM": 7}


def slopes(t, y, phi, v):
    ka, volume, vmax, km = phi.T
    gut, conc = y.T
    return np.column_stack([-ka * gut, (ka * gut - vmax * conc / (km + conc)) / volume])


def scipy_model(**tolerances):
    return ode_model(
        slopes,
        y0=lambda phi, v: np.tile([DOSE, 0.0], (len(phi), 1)),
        output=lambda y, phi, v: y[:, 1],
        **tolerances,
    )


def ours(data):
    doses = pd.DataFrame({"id": range(GROUPS), "time": 0.0, "amt": DOSE})
    return NonlinearMixedPPZ.from_formula(
        """
        d/dt(gut) = -ka * gut
        d/dt(body) = ka * gut - VM * body / (KM * V + body)
        conc ~ body / V
        """,
        pd.concat([doses, data]),
        groups="id",
        events="nonmem",
        fixed="log(ka) + log(V) + log(VM) + log(KM) ~ 1",
        random=["ka", "V", "VM"],
        cov_zeros="diagonal",
        error="proportional",
        start=START,
    ).fit()


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    values = [1, 50, 50, 5] * np.exp(rng.normal(0, [0.3, 0.2, 0.25, 0], (GROUPS, 4)))
    ids, x = np.repeat(range(GROUPS), len(TIMES)), np.tile(TIMES, GROUPS)[:, None]
    y = scipy_model()(values[ids], x) * (1 + 0.1 * rng.standard_normal(len(ids)))
    data, seconds = pd.DataFrame({"id": ids, "time": x[:, 0], "conc": y}), []
    for _ in range(4):
        began = time.perf_counter()
        res = ours(data)
        seconds.append(time.perf_counter() - began)
    warm = np.median(seconds[1:])
    print(f"nlmeppz {warm:.2f} s, converged {res.converged}; compiling {seconds[0] - warm:.1f} s")
    began = time.perf_counter()
    beta, cov, stats, _ = fit_nlme(
        x,
        y,
        ids,
        None,
        scipy_model(rtol=1e-6, atol=1e-8),
        np.log(list(START.values())),
        method="SAEM",
        param_transform=[1] * 4,
        re_params_select=[0, 1, 2],
        error_model="proportional",
        vectorization="full",
        loglik_method="is",
        compute_std_errors=True,
        random_state=0,
    )
    theirs = time.perf_counter() - began
    below = res.llf - res.model.loglike([*beta, *cov.diagonal(), np.ravel(stats.errorparam)[-1]])
    print(f"pynlme {theirs:.1f} s ({theirs / warm:.1f}×), {below:.2f} below")
