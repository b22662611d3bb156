"""The members of the results that check a fit and report it."""

from nlmeppz.inference.predictive import PredictiveResults


class CheckedResults(PredictiveResults):
    """Results with residuals, plots and a report."""
