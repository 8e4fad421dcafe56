"""The methods that GUARD is compared with. Each takes a model, and uses its rows and terms.

Results that still hold their data serve as the model. The first seven follow its family; the rest
are linear only.

:func:`target_only`, :func:`prediction_powered`, :func:`recalibration`
    Intervals are for the target.
:func:`pooled`, :func:`pooled_trend`, :func:`pooled_recent`
    Intervals are for the pooled population.
:func:`mixed`
    Intervals are for the target, on average over domains. It is lme4's
    ``(1 + x1 + x2 + ... || domain)`` on standardised columns, so each slope has its own variance.
    The tests hold it to ``lmer`` and ``glmer``. Unlike ``glmer``, it allows for overdispersion.
:func:`transglm`
    Intervals are for the target, by debiasing. As in the R package glmtrans, detection has three
    folds, each lasso has ten, and all but the second lasso use the one-standard-error rule. So that
    units do not matter, its floor of 0.01 on the detection threshold's deviation is here relative
    to the outcome's variance, and its intervals' unit noise variance is here estimated. Cite Tian
    and Feng (2023), "Transfer learning under high-dimensional generalized linear models", *Journal
    of the American Statistical Association* 118, 2684–2697.
:func:`maximin`
    Intervals are for the maximin point. It uses GUARD's library, so the sources are carried to the
    target first. As in the R package MaximinInfer, 500 normal draws of the Gram matrix are screened
    by a Bonferroni bound at 0.01. There is no ridge penalty. Cite Meinshausen and Bühlmann for the
    estimate, and Guo for the intervals, as the GUARD paper does.
:func:`rifl`
    Intervals are for the majority. It follows the authors' parametric code, with each site's own
    OLS. Distances are in the target's norm over the residual variance. The estimate is the mean of
    the largest agreeing set, not the interval's midpoint. Cite Guo, Li, Han and Cai (2025), "Robust
    inference for federated meta-learning", *Journal of the American Statistical Association* 120,
    1695–1710.
:func:`mixing`
    Intervals are for the mixture; the paper only sketches them. Each of our draws perturbs the
    library and reweights the held-out half, and is screened as for maximin. If a random half cannot
    identify every coefficient, another is drawn.

For maximin and mixing, ``bse`` adds the spread of the draws' estimates to the fixed-weight
variance. It is descriptive; the intervals do not use it.
"""

from guardstats.baselines.multilevel import mixed
from guardstats.baselines.periods import pooled_recent, pooled_trend
from guardstats.baselines.plain import pooled, prediction_powered, recalibration, target_only
from guardstats.baselines.transfer import transglm
from guardstats.baselines.weighting import maximin, mixing, rifl
from guardstats.results.comparator import BaselineResults

__all__ = [
    "BaselineResults",
    "maximin",
    "mixed",
    "mixing",
    "pooled",
    "pooled_recent",
    "pooled_trend",
    "prediction_powered",
    "recalibration",
    "rifl",
    "target_only",
    "transglm",
]
