"""Pharmacokinetics: repeated doses of phenobarbital in 59 newborn infants."""

import pandas as pd

from nlmeppz import NonlinearMixedPPZ, datasets

data = datasets.load("phenobarb")
model = NonlinearMixedPPZ.from_formula(
    "conc ~ pk1(CL, V)",
    data,
    groups="Subject",
    fixed="log(CL) + log(V) ~ np.log(Wt)",
    cov_zeros=[("CL", "V")],
    events={"time": "time", "amt": "dose"},
)
res = model.fit()
print(res.summary())

print("\nAre clearance and volume uncorrelated, once weight is allowed for?")
print(res.lr_test())

print("\nAre both proportional to weight?")
proportional = model.fit_constrained({"log(CL):np.log(Wt)": 1, "log(V):np.log(Wt)": 1})
print(res.compare_lr_test(proportional))

print("\nThe half-life in hours of a typical infant of 1 kg, where log(Wt) is 0:")
print(res.derived("log(2) * V / CL"))

print("\nSimulated concentrations at 1.5 kg, after a dose of 30 and then 4 every 12 hours:")
doses = pd.DataFrame({"time": range(0, 96, 12), "dose": [30] + [4] * 7})
samples = pd.DataFrame({"time": [2, 47, 95]})
regimen = pd.concat([doses, samples], ignore_index=True).assign(Subject=1, Wt=1.5)
simulated = res.simulate(regimen, nsim=500, seed=1).dropna(subset="conc")
print(simulated.groupby("time")["conc"].quantile([0.05, 0.5, 0.95]).unstack())
