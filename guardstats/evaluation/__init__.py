"""Planning a review, and scoring methods on your own data: validation, backtests and metrics."""

from guardstats.evaluation.attribution import shapley_contributions
from guardstats.evaluation.backtesting.backtest import backtest
from guardstats.evaluation.backtesting.table import BacktestScores
from guardstats.evaluation.extremity import intervals_by_extremity
from guardstats.evaluation.matching import propensity_match
from guardstats.evaluation.metrics import (
    auc,
    correlation,
    coverage,
    excess_risk,
    regret,
    winkler_score,
)
from guardstats.evaluation.review.plan import plan_review
from guardstats.evaluation.validation.entry import validate
from guardstats.evaluation.validation.report import Validation

__all__ = [
    "BacktestScores",
    "Validation",
    "auc",
    "backtest",
    "correlation",
    "coverage",
    "excess_risk",
    "intervals_by_extremity",
    "plan_review",
    "propensity_match",
    "regret",
    "shapley_contributions",
    "validate",
    "winkler_score",
]
