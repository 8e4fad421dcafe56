"""Fitting many models that differ only in the target's outcomes, on one cross-fitting."""

from dataclasses import replace

from guardstats.evaluation import splits
from guardstats.model import inputs_of, model_from


class SharedLearners:
    def __init__(self, model, seed):
        self.inputs, self.seed = inputs_of(model), seed
        self.learners = splits.SharedLearners(lambda: model, seed)

    def fit(self, outcome):
        """Give what ``model.fit(rng=seed)`` would, with other outcomes in the labeled rows."""
        study = self.inputs.study
        study = replace(study, domains=(replace(study.target, outcome=outcome), *study.sources))
        return self.learners.fit(model_from(replace(self.inputs, study=study)), rng=self.seed)
