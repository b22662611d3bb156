"""Dose-response: simulated cortisol in 30 horses, each given 7 doses of ACTH.

A horse's sensitivity (ed50) is taken to be uncorrelated with its baseline and with the steepness
of its curve. No order of the four effects makes that pattern block-diagonal.
"""

from nlmeppz import NonlinearMixedPPZ, datasets

data = datasets.load("cortisol")
model = NonlinearMixedPPZ.from_formula(
    "cortisol ~ base + emax * dose^hill / (ed50^hill + dose^hill)",
    data,
    groups="horse",
    start={"base": 50, "emax": 70, "hill": 1, "ed50": 0.1},
    cov_zeros=[("base", "ed50"), ("hill", "ed50")],
    error="proportional",
)
res = model.fit()  # Warns that the covariance is singular at the maximum.
print(res.summary())

print("\nThe dose that gives a typical horse 90% of its greatest rise:")
print(res.derived("ed50 * 9^(1 / hill)"))

print("\nThe typical curve:")
doses = {"dose": [0.02, 0.05, 0.1, 0.5]}
print(res.predict(doses, level="population").set_axis(doses["dose"]))
