"""Fitting many models that differ only in the target's outcomes.

No nuisance learner sees those outcomes, so one cross-fitting serves all such models, and gives
what ``model.fit(rng=seed)`` would. This reaches into the package's private stages.
"""

import copy
from dataclasses import replace

from guardstats.aggregation.mixture import Tuning
from guardstats.dml.crossfit import cross_fit
from guardstats.dml.procedure import Options, choose_procedure


class SharedLearners:
    def __init__(self, model, seed):
        self.model, self.options = model, Options(seed=seed)
        self.procedure = choose_procedure(model._study, self.options)
        self.nuisances = cross_fit(model._study, self.procedure.plan)

    def fit(self, outcome):
        """Fit with other outcomes in the target's labeled rows."""
        model, study = copy.copy(self.model), self.model._study
        target = replace(study.target, outcome=outcome)
        model._study = replace(study, domains=(target, *study.sources))
        library, evidence = self.procedure.library(model._study, self.nuisances)
        return model._mix(self.options, library, evidence, Tuning("cp", None, False), "guard")

    @staticmethod
    def retuned(results):
        """Give what ``fit(retune=True)`` would, from the same library."""
        record = results._record
        stages = record.options, record.library, record.evidence
        return results.model._mix(*stages, Tuning("cp", None, True), record.estimand)
