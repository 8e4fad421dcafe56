"""Figures. Each function takes ``ax=None`` and returns the Figure; all need the plot extra."""

from guardstats.graphics.calibration import plot_calibration
from guardstats.graphics.estimates import (
    plot_coefficients,
    plot_effects,
    plot_funnel,
    plot_sites,
    plot_union,
)
from guardstats.graphics.mixture import (
    plot_balance,
    plot_covariance,
    plot_overlap,
    plot_path,
    plot_weights,
)
from guardstats.graphics.performance import plot_backtest, plot_decision_curve
from guardstats.graphics.periods import plot_periods
from guardstats.survival.plot import plot_survival

__all__ = [
    "plot_backtest",
    "plot_balance",
    "plot_calibration",
    "plot_coefficients",
    "plot_covariance",
    "plot_decision_curve",
    "plot_effects",
    "plot_funnel",
    "plot_overlap",
    "plot_path",
    "plot_periods",
    "plot_sites",
    "plot_survival",
    "plot_union",
    "plot_weights",
]
