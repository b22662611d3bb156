"""Fit 20 random effects with 84% zeros to 200 simulated groups, and report time and memory.

Usage: python tests/benchmarks/many_effects.py
Each group has ten saturation curves, whose Vmax and Km are correlated in a ring with cross-links.
"""

import resource
import time

import numpy as np
import pandas as pd

from nlmeppz import NonlinearMixedPPZ

CURVES, GROUPS, LEVELS = 10, 200, np.array([0.3, 1, 3, 10, 30])


def build(seed=0):
    rng, q = np.random.default_rng(seed), 2 * CURVES
    ring = np.roll(np.eye(q), 1, axis=0)
    corr = np.eye(q) + 0.3 * (ring + ring.T) - 0.25 * np.roll(np.eye(q), q // 2, axis=0)
    cov, mean = (
        0.09 * corr,
        np.log(np.ravel([rng.uniform(50, 150, CURVES), rng.uniform(2, 4, CURVES)], "F")),
    )
    values = np.exp(rng.multivariate_normal(mean, cov, GROUPS, method="cholesky"))
    y = values[:, ::2, None] * LEVELS / (values[:, 1::2, None] + LEVELS)
    group, curve, level = np.indices(y.shape).reshape(3, -1)
    y = y.ravel() * (1 + 0.08 * rng.standard_normal(y.size))
    data = pd.DataFrame({"id": group, "curve": curve, "x": LEVELS[level], "y": y})
    lines = [
        f"{name} = " + " + ".join(f"{name}{k} * (curve == {k})" for k in range(CURVES))
        for name in ("vmax", "km")
    ]
    names = [f"{name}{k}" for k in range(CURVES) for name in ("vmax", "km")]
    model = NonlinearMixedPPZ.from_formula(
        "\n".join([*lines, "y ~ vmax * x / (km + x)"]),
        data,
        groups="id",
        fixed=" + ".join(f"log({name})" for name in names) + " ~ 1",
        cov_zeros=cov == 0,
        error="proportional",
        start=dict(zip(names, [100, 3] * CURVES)),
    )
    return model, np.array([*mean, *cov[np.tril(cov != 0)], 0.08]), (cov == 0).sum() / (q * q - q)


if __name__ == "__main__":
    began = time.perf_counter()
    model, truth, share = build()
    res = model.fit()
    seconds, z = time.perf_counter() - began, (res.params - truth) / res.bse
    print(f"{share:.0%} zeros, {len(z)} parameters, converged {res.converged}")
    print(f"llf {res.llf:.3f}, llf_error {res.llf_error:.3f}")
    print(f"{seconds:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    print(f"within 1.96 SE of the truth: {(z.abs() < 1.96).sum()}; largest |z| {z.abs().max():.2f}")
    print(f"root mean square z {np.sqrt((z**2).mean()):.2f}")
    print(f"integrated afresh: {model.loglike(res.params) - res.llf:+.3f}")
