"""Growth: the trunks of 5 orange trees, with curves that find their own start values."""

import pandas as pd

from nlmeppz import NonlinearMixedPPZ, datasets

data = datasets.load("orange")


def fit(curve: str):
    """Fit a curve whose asymptote alone varies between trees."""
    formula = f"circumference ~ {curve}"
    return NonlinearMixedPPZ.from_formula(formula, data, groups="Tree", random=["asym"]).fit()


res = fit("logistic(age, asym, xmid, scal)")
print(res.summary())

# Neither curve is a special case of the other, so compare them by AIC and not by a test.
gompertz = fit("gompertz(age, asym, shift, rate)")
print(f"\nAIC: logistic {res.aic:.1f}, Gompertz {gompertz.aic:.1f}")

print("\nEach tree's parameters:")
print(res.individual_params)

print("\nEach tree at 1,800 days, with a confidence band and a prediction interval:")
later = pd.DataFrame({"Tree": range(1, 6), "age": 1800}, index=range(1, 6))
print(res.get_prediction(later).summary_frame().round(1).to_string())
