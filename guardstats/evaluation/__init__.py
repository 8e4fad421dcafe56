"""Scoring methods on your own data: the backtest, its metrics, and attribution."""

from guardstats.evaluation.attribution import shapley_contributions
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
from guardstats.evaluation.protocol import backtest
from guardstats.evaluation.scores import BacktestScores

__all__ = [
    "BacktestScores",
    "auc",
    "backtest",
    "correlation",
    "coverage",
    "excess_risk",
    "intervals_by_extremity",
    "propensity_match",
    "regret",
    "shapley_contributions",
    "winkler_score",
]
