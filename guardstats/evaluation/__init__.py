"""Scoring methods on your own data: validation, the backtest, their metrics, and attribution."""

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
    "propensity_match",
    "regret",
    "shapley_contributions",
    "validate",
    "winkler_score",
]
