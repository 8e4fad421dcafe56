"""The named errors and warnings.

Errors about input are ``ValueError`` subclasses. Each statistical doubt has its own warning
class, so that it can be filtered alone, and each is repeated in the notes of the summary.
"""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class NotApplicableError(InputError):
    """A method's premise fails on these data, as for RIFL when no majority agrees."""


class FileFormatError(InputError):
    """A file is damaged, too large, not a saved result, or from a newer release."""


class UnsafeFormulaError(InputError):
    """A formula read from a file uses something outside the list of allowed functions."""


class GUARDWarning(UserWarning):
    """The base class of every warning of this package."""


class DataWarning(GUARDWarning):
    """Some rows, values or terms are missing or set aside, and the results are of the rest.

    Codes for missing, other units and near spellings are errors instead: see :doc:`data`.
    """


class OtherDomainWarning(DataWarning):
    """The domain column of rows to predict names another domain than the fit's target."""


class FormulaWarning(GUARDWarning):
    """A term of a formula for matching may not mean what was intended. A model refuses it."""


class SmallSourceWarning(GUARDWarning):
    """A domain has too few labels, and is left out."""


class ManyTermsWarning(GUARDWarning):
    """The formula has more terms than the sources' labels support: use ``candidates=``.

    That is 25 coefficients or more, with under ten labels for each in the largest source.
    """


class OverlapWarning(GUARDWarning):
    """A source has few rows, or none, where the target's covariates lie.

    Its mean ratio is outside 1/3 to 3, or a ratio is infinite; or weighting keeps under 2% of its
    labels, or under a quarter and fewer than ten or than the coefficients; or over a quarter of the
    target, plus an allowance for chance, lies outside its range in one covariate.
    """


class NotBorrowedWarning(GUARDWarning):
    """A fitted source lacks a term of the model, so that one is not borrowed from it."""


class BorrowedWholeWarning(GUARDWarning):
    """The target's labels cannot identify some coefficients, which rest on the sources alone."""


class SeparationWarning(GUARDWarning):
    """A term predicts the outcome perfectly, in the target or in all the sources that have it."""


class LeverageWarning(GUARDWarning):
    """One labeled target row, or one cluster, determines a coefficient by itself."""


class FewClustersWarning(GUARDWarning):
    """A domain's labels come from too few clusters for a dependable covariance.

    That is under 30 in the target or 20 in a source; with strata, 20 in either.
    """


class StrataWarning(GUARDWarning):
    """A stratum has a single unit, or `groups` seems to be numbered within strata not given.

    It seems so if it has only two or three values.
    """


class FewLabelsWarning(GUARDWarning):
    """Skewed weights leave the target few effective labels, or its labels hold few events.

    The first is under half of its labels, and fewer than 50 or than five for each coefficient. The
    second is fewer events, or non-events, than coefficients, in a logistic or Poisson model.
    """


class LabelingWarning(GUARDWarning):
    """Few rows with a low known chance were labeled, so the weighted labels are unlike the target.

    A covariate differs by over 0.5 SD once weighted. Estimates are unbiased, but noisy.
    """


class SurrogateWarning(GUARDWarning):
    """The target's column does without some surrogates, or all.

    There are under five labels beyond the formula's terms for each further coefficient, or no
    unlabeled row; or a surrogate adds nothing, costs precision, puts all the labels in order, or is
    missing in unlabeled rows only.
    """


class DegenerateOutcomeWarning(GUARDWarning):
    """A source's outcome is constant, so it lends nothing; or the terms fit the target exactly."""


class PeriodsWarning(GUARDWarning):
    """The chosen rule for λ makes no use of the domains' order in time."""


class ConvergenceWarning(GUARDWarning):
    """An iterative fit did not settle, so its numbers cannot be relied on."""


class FewDrawsWarning(GUARDWarning):
    """The screen kept under 20 draws, so the intervals may be too short."""


class BiasCorrectionWarning(GUARDWarning):
    """The correction of V was not dependable for a source, which keeps its plain value."""


class FailedSiteWarning(GUARDWarning):
    """Some sites of ``fit_each`` could not be fitted or validated, and are left out."""


class FailedSplitWarning(GUARDWarning):
    """Some fits of a backtest failed and are missing from its averages."""
