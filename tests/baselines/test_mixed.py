"""The mixed model is lme4's, with an independent random slope for each standardised column.

R's values are from lme4 1.1-31. With u, v and w put through scale() in the labeled rows, they are
coef() of y ~ u + v + w + (1 + u + v + w || site) in site 0, taken back to the columns' own units.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from guardstats import GUARD, baselines
from guardstats.exceptions import SeparationWarning


def simulated(seed=0, n_sites=10, size=80):
    """Sites differ much in the slope of u, a little in that of w, and not in that of v."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), size)
    n = len(site)
    u, v, w = rng.normal(site / 10, 1), rng.normal(50, 10, n), 1.0 * (rng.random(n) < 0.3)
    level, of_u, of_w = rng.normal([-0.5, 0.5, 0.5], [0.6, 0.7, 0.4], (n_sites, 3))[site].T
    linear, exposure = level + of_u * u + 0.03 * (v - 50) + of_w * w, rng.uniform(0.5, 2, n)
    outcomes = {
        "y": linear + rng.normal(size=n),
        "event": 1.0 * (rng.random(n) < special.expit(linear)),
        "count": 1.0 * rng.binomial(40, special.expit(linear / 2 - 3) * exposure),
    }
    hidden = (site == 0) & (np.arange(n) >= 30)
    data = pd.DataFrame({"site": site, "u": u, "v": v, "w": w, "exposure": exposure})
    return data.join(pd.DataFrame(outcomes)[~hidden])


SITES, FEW = simulated(), simulated(1, n_sites=3)
LOGISTIC, RATES = {"family": "binomial"}, {"family": "poisson", "exposure": "exposure"}


def ours(data, formula="y ~ u + v + w", **options):
    return baselines.mixed(GUARD.from_formula(formula, data, domain="site", target=0, **options))


@pytest.mark.parametrize(
    ("data", "formula", "params", "scale"),
    [
        (SITES, "y ~ u + v + w", [-2.38538, 1.63170, 0.03253, 0.35134], 0.958169),
        (FEW, "y ~ u + v + w", [-2.83647, 1.14308, 0.03504, 0.58508], 1.047425),
        # In R, with scale(center = FALSE) and (0 + u + v + w || site).
        (SITES, "y ~ 0 + u + v + w", [1.49328, -0.01322, 0.23484], 1.140277),
    ],
)
def test_it_predicts_what_lmer_does(data, formula, params, scale):
    results = ours(data, formula)
    np.testing.assert_allclose(results.params, params, atol=3e-5)
    assert results.scale == pytest.approx(scale, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "outcome", "options", "params"),
    [
        (SITES, "event", LOGISTIC, [-2.25886, 1.02347, 0.03589, 0.07798]),
        (FEW, "event", LOGISTIC, [-1.73728, 0.33696, 0.01322, 0.00165]),
        # These counts are not overdispersed.
        (SITES, "count", RATES, [-0.59092, 0.76763, 0.01616, 0.18186]),
    ],
)
def test_it_predicts_what_glmer_does(data, outcome, options, params):
    results = ours(data, f"{outcome} ~ u + v + w", **options)
    np.testing.assert_allclose(results.params, params, atol=2e-3)


def test_its_errors_and_its_note_are_those_of_lmers_variances():
    """The errors are from Henderson's equations, built in R from getME()."""
    results = ours(SITES)
    contrasts = np.column_stack([np.ones(3), SITES[["u", "v", "w"]][:3]])
    errors = np.sqrt(np.diag(contrasts @ results.cov_params() @ contrasts.T))
    np.testing.assert_allclose(errors, [0.21424, 0.21337, 0.28057], atol=1e-4)
    assert "0.636 for the level, and at most 0.718" in " ".join(str(results.summary()).split())


def test_a_domains_weight_is_its_share_of_a_predicted_mean():
    results = ours(SITES, "y ~ 1")
    means = SITES.groupby("site")["y"].mean()
    assert results.domain_weights @ means == pytest.approx(results.params.item())
    assert ours(SITES).domain_weights.sum() == pytest.approx(1)


def test_it_does_not_depend_on_units_or_origins():
    moved = ours(SITES.assign(y=1e6 + 50 * SITES["y"]), "y ~ I(u + 2000) + I(1000 * v) + I(1 - w)")
    expected = 1e6 + 50 * ours(SITES).predict(SITES)
    np.testing.assert_allclose(moved.predict(SITES), expected, rtol=0, atol=1e-3)


def test_copies_in_one_cluster_do_not_shorten_its_intervals():
    copies, once = pd.concat([SITES.assign(id=SITES.index)] * 4), ours(SITES)
    # The design effects are estimated, and so move the variances a little, either way.
    assert (ours(copies, groups="id").bse / once.bse).between(0.9, 1.2).all()
    assert ours(copies).bse["u"] < 0.7 * once.bse["u"]


def test_overdispersion_does_not_pass_for_differences_between_domains():
    """The sites are alike, and each event comes ten at a time."""
    y = 10.0 * np.random.default_rng(0).poisson(np.exp(SITES["u"] / 2))
    data = SITES.assign(y=np.where(SITES["y"].isna(), np.nan, y))
    tens, ones = (ours(d, family="poisson") for d in (data, data.assign(y=data["y"] / 10)))
    np.testing.assert_allclose(tens.params - ones.params, [np.log(10), 0, 0, 0], atol=1e-3)
    np.testing.assert_allclose(tens.bse, ones.bse, rtol=1e-2)


def test_with_a_link_it_reaches_lme4s_fit_for_a_target_far_from_the_rest():
    """R: coef(glmer(cbind(events, n - events) ~ 1 + (1 | site), family = binomial))."""
    events, n = np.array([30, 18, 20, 22, 25]), np.array([100, 1_000, 1_000, 1_000, 1_000])
    y = np.concatenate([1.0 * (np.arange(size) < k) for k, size in zip(events, n, strict=True)])
    data = pd.DataFrame({"site": np.repeat(np.arange(5), n), "y": y})
    assert ours(data, "y ~ 1", family="binomial").params.item() == pytest.approx(-0.9276, abs=1e-3)


@pytest.mark.parametrize("events", [5, 11, 20])
def test_it_reaches_laplaces_maximum_when_only_the_target_has_events(events):
    counts, size = np.array([events, 0, 0, 0]), 60

    def at_modes(mean, log_variance):
        variance = np.exp(log_variance)

        def score(level, count):
            return count - size * special.expit(level) - (level - mean) / variance

        modes = np.array([optimize.brentq(score, -200, 200, (count,)) for count in counts])
        chances = special.expit(modes)
        loss = 2 * (size * np.logaddexp(0, modes) - counts * modes) + (modes - mean) ** 2 / variance
        return (loss + np.log1p(variance * size * chances * (1 - chances))).sum(), modes[0]

    best = optimize.minimize(lambda x: at_modes(*x)[0], [-5, 2], method="Nelder-Mead").x
    y = 1.0 * (np.arange(size) < counts[:, None])
    data = pd.DataFrame({"site": np.repeat(np.arange(4), size), "y": y.ravel()})
    assert ours(data, "y ~ 1", **LOGISTIC).params.item() == pytest.approx(
        at_modes(*best)[1], abs=0.01
    )


def test_a_level_with_no_event_anywhere_gets_half_of_one():
    data = SITES.assign(event=SITES["event"] * (1 - SITES["w"]))
    with pytest.warns(SeparationWarning, match="half events"):
        results = ours(data, "event ~ w", **LOGISTIC)
    assert 0.1 < results.predict({"w": [1]}).item() * data.dropna()["w"].sum() < 2
    assert np.isfinite(results.bse).all()


def test_a_survival_fit_follows_the_targets_own_hazard_ratio():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(6), 400)
    u, v = rng.normal(size=(2, len(site)))
    time = rng.exponential(np.exp(-np.linspace(1, -1, 6)[site] * u - v / 2))
    data = pd.DataFrame({"site": site, "u": u, "v": v, "time": time.clip(max=2), "dead": time < 2})
    results = ours(data, "time ~ u + v", status="dead")
    own = sm.PHReg.from_formula("time ~ u + v", data[:400], status=data["dead"][:400]).fit()
    assert results.params["u"] == pytest.approx(own.params[0], abs=own.bse[0])
    # Only the slope that the sites share is borrowed.
    assert results.bse["v"] < 0.7 * own.bse[1]
    assert results.bse["u"] > 0.7 * own.bse[0]
