"""The named errors and warnings.

Errors about input are ``ValueError`` subclasses. Each statistical doubt has its own warning
class, so that it can be filtered alone, and each is repeated in the notes of the summary.
"""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class NotApplicableError(InputError):
    """A comparator's premise fails on these data, as for RIFL when no majority agrees."""


class FileFormatError(InputError):
    """A file is damaged, too large, not a saved result, or from a newer release."""


class UnsafeFormulaError(InputError):
    """A formula read from a file uses something outside the list of allowed functions."""


class GUARDWarning(UserWarning):
    """The base class of every warning of this package."""


class DataWarning(GUARDWarning):
    """A column has blanks, likely codes for missing, stray spellings, or other units."""


class FormulaWarning(GUARDWarning):
    """A term is valid, but probably does not mean what its author intended."""


class SmallSourceWarning(GUARDWarning):
    """A domain has too few labels, and is left out."""


class OverlapWarning(GUARDWarning):
    """A source has few rows, or none, where the target's covariates lie."""


class NotBorrowedWarning(GUARDWarning):
    """A source cannot identify a coefficient, so that one is not borrowed from it."""


class BorrowedWholeWarning(GUARDWarning):
    """The target's labels cannot identify some coefficients, which rest on the sources alone."""


class SeparationWarning(GUARDWarning):
    """In some domain a term predicts the outcome perfectly, as when a level has no event."""


class LeverageWarning(GUARDWarning):
    """One labeled target row, or one cluster, determines a coefficient by itself."""


class FewClustersWarning(GUARDWarning):
    """A domain's labels come from too few clusters for a dependable covariance."""


class StrataWarning(GUARDWarning):
    """A stratum has a single unit, or `groups` seems to be numbered within strata not given."""


class FewLabelsWarning(GUARDWarning):
    """Skewed weights leave the target few effective labels."""


class LabelingWarning(GUARDWarning):
    """The target's labeled rows do not look like a random sample of its rows."""


class DegenerateOutcomeWarning(GUARDWarning):
    """A domain's outcome has no residual variation, so it seems to be known without error."""


class PeriodsWarning(GUARDWarning):
    """The domains' order in time is a guess, or the chosen rule makes no use of it."""


class ConvergenceWarning(GUARDWarning):
    """An iterative fit did not settle, so its numbers cannot be relied on."""


class FewDrawsWarning(GUARDWarning):
    """The screen kept few draws, so the intervals may be too short."""


class BiasCorrectionWarning(GUARDWarning):
    """The correction of V was not dependable for a source, which keeps its plain value."""


class FailedSplitWarning(GUARDWarning):
    """Some fits of a backtest failed and are missing from its averages."""
