"""The simulation study of the paper's section 6, and the same on a well-identified design.

Usage: python tests/benchmarks/paper_study.py [--sets 100] [--jobs 2]
It prints the tables of docs/paper-study.md and draws its figure.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from designs import CORTISOL, CYCLE, DOCS, markdown, run_all
from matplotlib.figure import Figure
from scipy import stats

from nlmeppz import zero_forced

GROUPS, LOWER = 30, np.tril_indices(4)
NAMES = [f"Σ{j + 1}{i + 1}" for i, j in zip(*LOWER)] + ["m1", "m2", "m3", "m4", "σ²"]
# The paper's Table 1: each row's factor, then mean, SD and RMSE by EM and by EM+ICF.
PAPER = [
    (1, "17.3 / 10.74 / 11.07", "18.88 / 9.09 / 9.16"),
    (1, "-3.64 / 3.16 / 3.28", "-4.1 / 2.39 / 2.42"),
    (1, "2.27 / 1.48 / 1.5", "2.74 / 1.25 / 1.28"),
    (1e2, "-8.04 / 86.53 / 89.27", "-12.27 / 39.85 / 43.62"),
    (1e2, "-7.57 / 19.95 / 20.1", "-10.66 / 14.65 / 14.66"),
    (1e3, "74.36 / 95.6 / 98.66", "73.67 / 65.71 / 69.85"),
    (1e4, "-7 / 91.62 / 91.89", "0"),
    (1e4, "49.78 / 306.23 / 314.08", "104.01 / 204.02 / 238.76"),
    (1e5, "-43.69 / 63.29 / 76.9", "0"),
    (1e6, "17.84 / 14.15 / 16.18", "18.57 / 13.68 / 16.15"),
    (1, "51.18 / 1.38 / 1.82", "48.96 / 1.23 / 1.61"),
    (1, "70.73 / 2.60 / 2.70", "69.52 / 2.44 / 2.48"),
    (1, "1.54 / 0.22 / 0.22", "1.49 / 0.21 / 0.22"),
    (1e3, "91.44 / 4.08 / 12.15", "90.06 / 3.87 / 10.78"),
    (1e3, "15.91 / 1.77 / 1.99", "14.07 / 1.57 / 1.82"),
]


def vector(cov, mean, sigma):
    return np.array([*np.asarray(cov)[LOWER], *mean, sigma**2])


def one_set(design, number):
    model = design.model(design.data(GROUPS, [6, number]))
    res = model.fit()
    free, zeros = res.unconstrained, design.cov == 0
    forced = zero_forced(free.cov_re.to_numpy(), zeros)
    sd = np.sqrt(forced.diagonal())
    definite = np.linalg.eigvalsh(forced / np.outer(sd, sd))[0] > 0
    usable = forced if definite else zero_forced(forced, zeros, repair=GROUPS**-2)
    at_forced = model.loglike([*free.fe_params, *usable[np.tril(~zeros)], free.params["sigma"]])
    return {
        "unconstrained": vector(free.cov_re, free.fe_params, free.params["sigma"]),
        "zero-forced": vector(forced, free.fe_params, free.params["sigma"]),
        "EM+ICF": vector(res.cov_re, res.fe_params, res.params["sigma"]),
        "definite": definite,
        "lost": res.llf - at_forced,
        "llf": res.llf,
        "llf_free": free.llf,
        "pvalue": res.lr_test().pvalue,
        "boundary": bool(res.boundary),
        "boundary_free": bool(free.boundary),
        "verdicts": [fit._fitted.fit.reason for fit in (res, free)],
        "hill": max(fit.fe_params.iloc[2] for fit in (res, free)),
        "inexact": sum(fit.llf_error > 0.01 for fit in (res, free)),
    }


def as_printed(number):
    """Run section 5 from the paper's start, with its damping from the first iteration."""
    model, start = CORTISOL.model(CORTISOL.data(GROUPS, [6, number])), CORTISOL.start
    cov = np.diag([0.01 * value**2 for value in start.values()])
    params = [*start.values(), *cov[np.tril(CORTISOL.cov != 0)], 0.2]
    res = model.fit("mcem", params, seed=number, burn_in=0)
    estimate = vector(res.cov_re, res.fe_params, res.params["sigma"])
    return {"estimate": estimate, "short": res._fitted.fit.shortfall, "converged": res.converged}


def spreads(estimates, truth, factors):
    values = np.array(list(estimates)) * factors
    error = np.sqrt(((values - truth * factors) ** 2).mean(axis=0))
    each = zip(values.mean(axis=0), values.std(axis=0, ddof=1), error)
    return [" / ".join(f"{float(f'{v:.3g}'):g}" for v in row) if row[1] else "0" for row in each]


def report(design, results, factors):
    truth = vector(design.cov, design.mean, design.sigma)
    labels = [
        name if f == 1 else f"{name} × {f:.0e}".replace("e+0", "e")
        for name, f in zip(NAMES, factors)
    ]
    table = pd.DataFrame({"": labels, "True": truth * factors})
    for name in ("unconstrained", "zero-forced", "EM+ICF"):
        table[name] = spreads(results[name], truth, factors)
    print("verdicts", pd.Series(results.verdicts.sum()).value_counts().to_dict())
    print("not converged", {k: v for k, v in results.verdicts.items() if set(v) != {"converged"}})
    print("largest m3", results.hill.nlargest(5).round(1).to_dict())
    for name in ("unconstrained", "EM+ICF"):
        distance = np.abs(np.array(list(results[name])) - truth) * factors
        print("median absolute error,", name, np.median(distance, axis=0).round(2))
    print("llf_error above 0.01", results.inexact.sum())
    print("singular: EM+ICF", results.boundary.sum(), "unconstrained", results.boundary_free.sum())
    print("llf mean and SD", results[["llf_free", "llf"]].agg(["mean", "std"]).round(2).to_dict())
    print("zero-forced indefinite", (~results.definite).sum())
    for definite, lost in results.groupby("definite").lost:
        print(
            "llf lost,",
            "definite" if definite else "repaired",
            lost.quantile([0, 0.5, 1]).round(2).tolist(),
        )
    uniform = stats.kstest(results.pvalue, "uniform").pvalue
    print(f"p below 0.05: {(results.pvalue < 0.05).sum()}; Kolmogorov-Smirnov p = {uniform:.2g}")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    figure = Figure((7.5, 4), layout="constrained")
    titles = {"The paper's design": CORTISOL, "A well-identified design": CYCLE}
    for ax, (title, design) in zip(figure.subplots(1, 2), titles.items()):
        print(f"\n{title}")
        results = run_all(partial(one_set, design), args.sets, args.jobs)
        factors = np.array(
            [row[0] for row in PAPER] if design is CORTISOL else [1e2] * 10 + [1] * 4 + [1e3]
        )
        table = report(design, results, factors)
        if design is CORTISOL:
            table.insert(3, "paper's EM", [row[1] for row in PAPER])
            table["paper's EM+ICF"] = [row[2] for row in PAPER]
            printed = run_all(as_printed, args.sets, args.jobs)
            truth = vector(design.cov, design.mean, design.sigma)
            table["section 5, no burn-in"] = spreads(printed.estimate, truth, factors)
            print("section 5: short by", printed.short.quantile([0, 0.5, 1]).round(2).tolist())
            print("section 5: converged", printed.converged.sum(), "of", len(printed))
        print(markdown(table), flush=True)
        ax.plot([0, 1], [0, 1], color="0.6")
        ax.plot((np.arange(args.sets) + 0.5) / args.sets, np.sort(results.pvalue), ".")
        ax.set(title=title, xlabel="Uniform quantile", ylabel="χ² p-value of the LRT", aspect=1)
    figure.savefig(DOCS / "images" / "lrt-qq.png", dpi=100)
