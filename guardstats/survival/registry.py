"""What each stage uses when the family is a `Hazard`."""

from guardstats.estimators.carriers import carrier_for
from guardstats.evaluation.trials import scoring_for
from guardstats.quantities.fit import fit_class
from guardstats.reports.summary import wording_for
from guardstats.survival.columns import HazardCarrier
from guardstats.survival.hazard import Hazard
from guardstats.survival.report import HazardWording
from guardstats.survival.risks import HazardFit
from guardstats.survival.scoring import HazardScoring


def register() -> None:
    """Tell the stages. They do not import this folder, so the package does so once."""
    carrier_for.register(Hazard, lambda family: HazardCarrier())
    fit_class.register(Hazard, lambda family: HazardFit)
    wording_for.register(Hazard, lambda family: HazardWording())
    scoring_for.register(Hazard, lambda family: HazardScoring())
