"""A domain's labeled rows, weighted to stand for its population."""

from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.study import Domain, Study
from guardstats.dml.learners.propensity import label_shares
from guardstats.samples.rows import Sample


def labeled_sample(study: Study, domain: Domain, root: Array | None) -> Sample:
    """Give a domain's rows of the likelihood, whitened by `root` if there is one."""
    return study.family.likelihood_rows(label_rows(study, domain, root), domain)


def label_rows(study: Study, domain: Domain, root: Array | None) -> Sample:
    """Give one row for each label, whatever the family."""
    design, labeled = study.labeled_design(domain), slice(domain.n_labeled)
    return Sample(
        design if root is None else whiten(design, root),
        domain.outcome,
        label_shares(study, domain) * domain.n_labeled,
        domain.units[labeled],
        domain.offset[labeled],
        study.sampling,
    )
