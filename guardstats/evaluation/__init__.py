"""Planning a review, and scoring methods on your own data: validation, backtests and metrics."""

from guardstats.evaluation.backtesting import backtest
from guardstats.evaluation.metrics import (
    auc,
    correlation,
    coverage,
    excess_risk,
    intervals_by_extremity,
    regret,
    shapley_contributions,
    winkler_score,
)
from guardstats.evaluation.report import Validation
from guardstats.evaluation.review import plan_review, propensity_match
from guardstats.evaluation.scorer import BacktestScores
from guardstats.evaluation.validation import validate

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
