"""What the target's own follow-up adds to an average risk."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.learners.propensity import label_shares
from guardstats.dml.library.library import OwnAverage
from guardstats.dml.samples import labeled_sample
from guardstats.results.averages import TargetPart
from guardstats.results.prediction import Fit
from guardstats.results.standardised import Estimates, target_means
from guardstats.survival.kaplan_meier import mass_by

if TYPE_CHECKING:
    from guardstats.survival.risks import RiskFit


def _events_by_step(fit: "RiskFit", params: Array) -> Array:
    """Give the target's observed events, and those that `params` expect: (2, K)."""
    found = []
    for study in (inputs.study for inputs in fit.inputs):
        cells = labeled_sample(study, study.target, study.root)
        counts = cells.outcome, fit.hazard.predict(cells, study.root @ params)
        found.append(
            [np.bincount(cells.design.step, cells.weights * n, fit.hazard.n_steps) for n in counts]
        )
    return np.mean(found, axis=0)


def with_own_risk(part: TargetPart, fit: "RiskFit") -> TargetPart:
    """Add the target's own average risk at a time, and the fit's without Firth's pull.

    Step k of β̂₀ is multiplied by r_k = O_k / E_k, its observed over its expected events, as in
    Breslow's baseline. That undoes Firth's pull, which is half an event for each coefficient. The
    fit has the target's share s of that pull in its level, and u in its shape. So its steps are
    multiplied by qˢ(1 − u + u r_k / r), where r is the ratio over all steps, and q is that ratio
    for the fit with β̂₀'s level. A step with no event then loses no more than the target's share.

    A guided fit takes its level from all the steps together, and fills in those with few patients.
    So it has none of the pull on the shape.
    """
    if not (fit.inputs and part.freedom):
        return part
    own_fit = replace(fit, coefficients=part.column)
    observed, expected = _events_by_step(fit, own_fit.params)
    if not observed.any():
        return part
    overall = observed.sum() / expected.sum()
    by_step = np.divide(observed, expected, out=np.full_like(expected, overall), where=expected > 0)
    family, link, time = fit.hazard, fit.family, fit.time

    def average(of: Fit, ratios: Array) -> Estimates:
        level = special.logsumexp(family.finite_log_parts(of.params, time), b=ratios)
        shift = level - link.shift - fit.shares @ of.params[: family.n_steps]
        moved = replace(fit, coefficients=of.coefficients).shifted(shift)
        return target_means(moved).linked(link, fit.noise)

    has_event, own = by_step @ fit.shares > 0, None
    if has_event and not family.is_borrowed(time):
        linked = average(own_fit, by_step)
        variance = linked.covariance(part.covariance).item()
        own = OwnAverage(linked.values.item(), variance, part.freedom)
    share = part.share(target_means(fit).linked(link, fit.noise))
    shape_share = float(np.clip(share, 0, 1)) if has_event and not part.guided else 0.0
    of_level = observed.sum() / _events_by_step(fit, part.with_own_level(fit).params)[1].sum()
    corrected = average(fit, of_level**share * (1 - shape_share + shape_share * by_step / overall))
    return replace(part, average=own, corrected=corrected.values.item())


def _whole_patients(study: Study, rows: Array, ended: Array) -> tuple[Array, Array] | None:
    """Give the first and the last row of each patient who starts in some labeled `rows`.

    Give None unless those patients' rows only cut up their follow-up: all are in `rows`, have the
    same terms, and have not `ended` before the last.
    """
    target = study.target
    first = rows[target.starts[rows]]
    if target.patients is None:
        return first, first
    ids, exits = target.patients.ids[: target.n_labeled], np.asarray(target.times)[:, 1]
    first, every = first[np.argsort(ids[first])], np.flatnonzero(np.isin(ids, ids[first]))
    every = every[np.lexsort((exits[every], ids[every]))]
    before = np.flatnonzero(np.diff(ids[every]) == 0)
    terms = target.matrix[every, : study.n_terms]
    changes = (terms[before] != terms[before + 1]).any() or not np.isin(every, rows).all()
    return None if changes or ended[every[before]].any() else (first, np.delete(every, before))


def observed_risk(
    fit: "RiskFit",
    study: Study,
    rows: Array,
    competing: Array | None = None,
    *,
    of_any: bool = False,
) -> OwnAverage | None:
    """Give Kaplan and Meier's risk in some of the target's rows, on the link's scale.

    With the status of `competing` events it is Aalen and Johansen's, or that `of_any` event.
    There is none if it is 0 or 1, or would be another quantity than the model's risk. Its variance
    treats the weights as known, which errs on the long side, and is at least the binomial one.
    """
    target, others = study.target, 0 if competing is None else competing
    found = _whole_patients(study, rows[rows < target.n_labeled], target.outcome + others > 0)
    if found is None or len(np.unique(units := target.units[found[0]])) < 2:
        return None
    (first, last), every_time = found, np.asarray(target.times)
    times = np.column_stack([every_time[first, 0], every_time[last, 1]])
    if replace(fit.hazard, first_time=times.min(), last_time=np.inf).is_borrowed(fit.time):
        return None
    share = label_shares(study, target)[first]
    in_time = times[:, 1] <= fit.time * (1 + 1e-10)
    happened = ended = in_time & (target.outcome[last] > 0)
    if competing is not None:
        ended = ended | (in_time & (competing[last] > 0))
        happened = ended if of_any else happened
    mass = mass_by(times, ended, share / share.sum(), fit.hazard.clock.knots[0], fit.time)
    squares, risk = mass @ mass, mass @ happened
    if not 0 < risk < 1 - 1e-9:
        return None
    variance = max(
        study.sampling.variance(units, mass * (happened - risk)), squares * risk * (1 - risk)
    )
    freedom = study.sampling.degrees_of_freedom(np.unique(units), len(units), 1)
    return OwnAverage(
        float(fit.family.link(risk)), variance / fit.family.variance(risk) ** 2, freedom
    )
