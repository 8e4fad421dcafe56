"""What is known of a fitted source, whichever package made it. Readers fill it; checks read it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from guardstats._typing import Array

COX = "Cox"


@dataclass(frozen=True)
class Variable:
    """A column of the source's data. What is unknown is None, NaN or empty.

    Attributes
    ----------
    dtype : dtype
        How the source held it.
    levels : tuple
        Its labels, if it is text or the formula takes it as a category.
    values : ndarray
        Its numbers in the source's rows, if it is a quantity.
    mean, deviation, median, n_rows : float
        What a fit that keeps no rows knows of those numbers.
    """

    dtype: Any = None
    levels: tuple[Any, ...] = ()
    values: Array | None = None
    mean: float = np.nan
    deviation: float = np.nan
    median: float = np.nan
    n_rows: float = np.nan


@dataclass(frozen=True)
class HeldRows:
    """A regression's rows of positive weight.

    Attributes
    ----------
    design, outcome, offset, predicted : ndarray
        The outcome of a row with several trials is their mean.
    copies : ndarray
        How many people each row is known to stand for.
    precision : ndarray
        Its other weight, which may be a count, an inverse variance or a sampling weight.
    df_resid : float
        The fit's residual degrees of freedom.
    """

    design: Array
    outcome: Array
    offset: Array
    predicted: Array
    copies: Array
    precision: Array
    df_resid: float

    @property
    def weights(self) -> Array:
        """Each row's weight in the likelihood."""
        return self.copies * self.precision


@dataclass(frozen=True)
class Description:
    """A fitted source. The defaults are those of a table, which says nothing else of itself.

    Attributes
    ----------
    params, covariance
        As they were sent, labelled by term.
    family : str or None
        A family's name, with its link if that is not the usual one; or `COX`.
    coding
        What patsy or formulaic learned of its formula.
    names_columns : bool
        Whether, without a formula, its coefficients are named after columns of its data.
    variables : dict
        The columns that its terms read.
    columns : tuple
        The names of all the columns of its data.
    outcomes : tuple of str
        The name of its outcome or time, or the names of its events and non-events.
    status_names : tuple of str
        The columns of its data that its status is known to equal.
    status : ndarray or None
        The status of each of its rows.
    n_patients, n_events : float
        Of a Cox model. A regression's are counted from its `rows`.
    robust, penalised : bool
        Whether its covariance is a sandwich, and whether its coefficients were shrunk.
    miscounts_weights : bool
        Whether its covariance takes weights for counts, though they are not whole.
    """

    params: Any
    covariance: Any
    family: str | None = None
    coding: Any = None
    names_columns: bool = False
    variables: dict[str, Variable] = field(default_factory=dict)
    columns: tuple[Any, ...] = ()
    outcomes: tuple[str, ...] = ()
    status_names: tuple[str, ...] = ()
    status: Array | None = None
    rows: HeldRows | None = None
    has_offset: bool | None = None
    n_patients: float = np.nan
    n_events: float = np.nan
    converged: bool = True
    robust: bool = False
    penalised: bool = False
    miscounts_weights: bool = False
