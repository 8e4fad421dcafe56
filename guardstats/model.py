"""The GUARD model: its arguments, and the way into the stages."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

from guardstats._arguments import one_of, seed_of
from guardstats._doubts import announce
from guardstats._memory import Memory
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array, Seed
from guardstats.arguments import read_row_arguments
from guardstats.data.candidates.choice import with_choice
from guardstats.data.candidates.coding import read_candidates
from guardstats.data.columns.frames import with_domain
from guardstats.data.formula.specification import (
    Specification,
    caller_scope,
    specify,
    specify_arrays,
    with_trust,
)
from guardstats.data.inputs import Inputs
from guardstats.data.sample.rows import RowArguments
from guardstats.data.verified import assemble_reviewed
from guardstats.estimators.balance import weighted_for_labeling
from guardstats.estimators.mixture import Tuning
from guardstats.estimators.procedure import Options
from guardstats.inference.laws import ESTIMANDS
from guardstats.models.arguments import read_family
from guardstats.results.guard import GUARDResults
from guardstats.stages import Settings, Supplier, run_stages


class GUARD:
    """A regression for a target population that borrows from source populations.

    A row with a missing outcome is an unlabeled row. :meth:`from_formula` is the usual way in;
    this constructor takes arrays, and adds no intercept.

    Parameters
    ----------
    endog : array_like
        The outcome, NaN where a row is unlabeled. For the binomial family, two columns are the
        counts of events and of non-events.
    exog : array_like
        The numeric working design, a row for each row of `endog`.
    domain : array_like
        Each row's population.
    target : object
        The target's value in `domain`.
    family : {"gaussian", "binomial", "poisson"} or statsmodels family, optional
        The working model: linear by default, logistic, or log-linear. Poisson takes any outcome
        that is not negative, and gives risk ratios for one of 0 and 1.
    offset, exposure : array_like, optional
        Added to the linear predictor: the offset, and for Poisson the log of the exposure.
    status : array_like, optional
        1 at an event and 0 at censoring. `endog` is then the time, the model is one of
        proportional hazards, and `exog` needs no constant.
    competing : array_like or False, optional
        With `status`: 1 at any event that rules out the one of interest. Risks are then cumulative
        incidences. False says that any other causes are censoring on purpose.
    entry : array_like, optional
        The time at which each row comes under observation.
    subject : array_like, optional
        With `status`: the patient, where one has several rows. It is the default for `groups`.
    horizon : float, optional
        The last time modelled. By default, the end of the target's follow-up; or if it is later,
        the last time at which a tenth of the sources are at risk.
    n_intervals : int
        The number of steps in which the baseline hazard can depart from the sources'.
    sources : iterable, optional
        The domains to borrow from; all the others by default.
    fitted_sources : dict, optional
        Sources without rows, by name: each a fitted statsmodels model, or a pair of its
        ``params`` and ``cov_params()``. If the data hold the target alone, leave `domain` out.
        With `status` they are Cox models, also from lifelines, and lend only their slopes.
    ordered : bool
        The domains are periods, in the order of their names in time, or of a categorical or a
        dict. The guided rule may then lean on the nearer ones, and the results can ``forecast``.
    period : array_like, optional
        Each row's period, where `domain` is its site. `target` is then a site, in its last period;
        or a pair ``(site, period)``, which borrows from no later period.
    auxiliary : array_like, optional
        Columns that only the nuisance learners see. They may have missing values.
    surrogates : array_like, optional
        Columns that stand in for the outcome, and are known for unlabeled rows too.
    verified : list, optional
        Names of the columns of `exog` that are known only in the reviewed rows. The other rows are
        kept, and any `surrogates` stand in for these columns.
    candidates : array_like, DataFrame or sparse matrix, optional
        Up to 5,000 columns from which further terms are chosen. New rows to predict have them
        after the columns of `exog`, or by name.
    target_specific : list, optional
        Names or positions of the columns of `exog` that are not borrowed.
    groups : array_like, optional
        Cluster ids, such as the patient.
    strata : array_like, optional
        A survey's strata, in which `groups` are nested. Rows that take no part, by `subset` or
        otherwise, still count in the design.
    weights : array_like, optional
        Sampling weights.
    freq_weights : array_like, optional
        Counts: each row stands for that many people, up to five million in all.
    labeling : {"mcar", "mar"}
        "mar" weights labels by their estimated chance. "mcar" does so only if they plainly follow
        a term, a surrogate or an auxiliary column.
    label_chance : array_like, optional
        Each row's known chance of a label. It is NaN in any domain that has no such design.
    subset : array_like, optional
        Truth values or index labels of the rows to use.
    missing : {"drop", "raise"}
        What to do about a row with a missing covariate.
    trust : str or list, optional
        Columns whose values are as intended, so that no check of codes, units or case refuses them.
        They are named as in `exog_names` and `endog_names`, or by an argument, such as "exposure".
    """

    # Work that a backtest, or `fit_each`, shares among its fits.
    _carry: Supplier | None = None
    _memory: Memory | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        domain: Any = None,
        target: Any = None,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        status: Any = None,
        competing: Any = None,
        entry: Any = None,
        subject: Any = None,
        horizon: float | None = None,
        n_intervals: int = 6,
        sources: Iterable[Any] | None = None,
        fitted_sources: Mapping[Any, Any] | None = None,
        ordered: bool = False,
        period: Any = None,
        auxiliary: Any = None,
        surrogates: Any = None,
        verified: Any = None,
        candidates: Any = None,
        target_specific: Any = None,
        groups: Any = None,
        strata: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        labeling: Literal["mcar", "mar"] = "mcar",
        label_chance: Any = None,
        subset: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        trust: Any = None,
    ) -> None:
        arguments = dict(locals())
        specification, rows = specify_arrays(endog, exog, auxiliary, target_specific, surrogates)
        specification = with_trust(specification, rows, arguments)
        row_args = read_row_arguments(rows, {}, arguments)
        self._inputs = read_inputs(specification, row_args, family, candidates)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        domain: Any = None,
        target: Any = None,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        status: Any = None,
        competing: Any = None,
        entry: Any = None,
        subject: Any = None,
        horizon: float | None = None,
        n_intervals: int = 6,
        sources: Iterable[Any] | None = None,
        fitted_sources: Mapping[Any, Any] | None = None,
        ordered: bool = False,
        period: Any = None,
        auxiliary: str | None = None,
        surrogates: str | None = None,
        verified: Any = None,
        candidates: Any = None,
        target_specific: str | None = None,
        groups: Any = None,
        strata: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        labeling: Literal["mcar", "mar"] = "mcar",
        label_chance: Any = None,
        subset: Any = None,
        eval_env: Any = 0,
        missing: Literal["drop", "raise"] = "drop",
        trust: Any = None,
    ) -> Self:
        """Build the model from a formula.

        An argument that has a value for each row, such as `weights` or `status`, may be a column's
        name, an expression in the columns, a Series or an array. Only a name or an expression can
        be read again from new rows.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"y ~ age + sex"``. A deployed score is just a term. The
            binomial family also takes counts, as ``"events + non_events ~ age + sex"``. With
            `status`, ``strata(stage)`` gives each level a baseline hazard of its own.
        data : DataFrame or dict
            A pandas or polars frame; or a dict from domain name to frame, and then no `domain`.
        domain : str
            The column that names each row's population.
        target : object
            The target's value in that column. If the data hold one population, leave both out. With
            no source, ``fit`` gives the target's own fit, with any surrogates.
        family : {"gaussian", "binomial", "poisson"} or statsmodels family, optional
            The working model: linear by default, logistic, or log-linear. Poisson takes any outcome
            that is not negative, and gives risk ratios for one of 0 and 1.
        offset, exposure : str or array_like, optional
            Added to the linear predictor: the offset, and for Poisson the log of the exposure.
        status : str, optional
            A column that is 1 at an event and 0 at censoring, or a comparison such as
            ``"cause == 'cancer'"``. The formula's outcome is then the time, and the model is one of
            proportional hazards. A row with neither a time nor a status is unlabeled.
        competing : str or False, optional
            Like `status`: true at any event that rules out the one of interest, such as death from
            another cause. Each gets a model of its own, and risks are cumulative incidences.
            False says that other causes are censoring on purpose. If the status picks one of
            several causes, a risk needs one or the other.
        entry : str, optional
            The column of times at which rows come under observation. For covariates that change,
            give a patient several rows, with `entry` and `subject`.
        subject : str, optional
            With `status`: the column that says which rows of a domain are one patient. It is the
            default for `groups`, which may instead be something larger, such as the hospital.
        horizon : float, optional
            The last time modelled. By default, the end of the target's follow-up; or if it is
            later, the last time at which a tenth of the sources are at risk.
        n_intervals : int
            The number of steps in which the baseline hazard can depart from the sources'.
        sources : iterable, optional
            The domains to borrow from; all the others by default.
        fitted_sources : dict, optional
            Sources without rows, by name: each a fitted statsmodels model, or a pair of its
            ``params`` and ``cov_params()``. If the data hold the target alone, leave `domain` out.
            With `status` they are Cox models, also from lifelines, and lend only their slopes.
        ordered : bool
            The domains are periods, in the order of their names in time, or of a categorical or a
            dict. The guided rule may then lean on the nearer ones, and the results can
            ``forecast``. Numbers and dates give the gaps between the periods.
        period : str, optional
            The column of each row's period, where `domain` is its site. `target` is then a site,
            in its last period; or a pair ``(site, period)``, which borrows from no later period.
            It draws on its own past, on the other sites' present, and on their common course.
        auxiliary : str, optional
            Formula terms that only the nuisance learners see. They may have missing values.
        surrogates : str, optional
            Formula terms that stand in for the outcome, and are known for unlabeled rows too, such
            as a code or a cheaper assay. They shorten the "target" interval, and need not be
            accurate or complete. None may be derived from the target's labels.
        verified : list of str, optional
            Columns of the formula that are known only in the reviewed rows, such as an exposure
            that was read from the charts. The other rows are kept, and shorten the intervals. Any
            `surrogates` then stand in for these columns. See :doc:`surrogates`.
        candidates : list of str, optional
            Up to 5,000 columns from which further terms are chosen: numbers, truth values or
            categories, dense or sparse, and with any missing values. See :doc:`candidates`.
        target_specific : str, optional
            Terms of the formula that are not borrowed, such as ``"1"`` or ``"1 + aspirin"``. As
            in any formula, the intercept is implied unless you write ``"0 + aspirin"``.
        groups : str, optional
            The column of cluster ids, such as the patient. Equal ids in different domains are
            the same cluster.
        strata : str, optional
            A survey's strata, in which `groups` are nested. Rows that take no part, by `subset` or
            otherwise, still count in the design. With `status`, it needs `groups` or `weights`.
        weights : str, optional
            The column of sampling weights.
        freq_weights : str or array_like, optional
            Counts: each row stands for that many people, up to five million in all.
        labeling : {"mcar", "mar"}
            "mar" weights labels by their estimated chance. "mcar" does so only if they plainly
            follow a term, a surrogate or an auxiliary column.
        label_chance : str or array_like, optional
            Each row's known chance of a label, as from :func:`~guardstats.evaluation.plan_review`.
            It is missing in any domain that has no such design.
        subset : array_like, optional
            Truth values or index labels of the rows to use.
        eval_env : int or patsy.EvalEnvironment
            Where to look up the formula's functions: 0 is the caller, 1 its caller, -1 nowhere.
        missing : {"drop", "raise"}
            What to do about a row with a missing covariate.
        trust : str or list, optional
            Columns whose values are as intended, so that no check of codes, units or case refuses
            them, in the fit or in new rows. An argument's name, such as "exposure", stands for its
            values.

        Returns
        -------
        GUARD
            The model, with its own copy of the numbers that it needs.
        """
        frame, domain = with_domain(data, domain)
        arguments, scope = dict(locals()), caller_scope(eval_env)
        specification = specify(formula, frame, scope, auxiliary, target_specific, surrogates)
        specification = with_trust(specification, frame, arguments)
        row_args = read_row_arguments(frame, scope, arguments)
        return model_from(read_inputs(specification, row_args, family, candidates), cls)

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._inputs.recipe.formula

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._inputs.recipe.outcome

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names."""
        return list(self._inputs.recipe.names)

    @property
    def endog(self) -> Array:
        """Y in the target's labeled rows: those of `nobs`, `fittedvalues` and `resid`."""
        target = self._inputs.study.target
        return (target.outcome if target.times is None else target.times[:, 1]).copy()

    @property
    def exog(self) -> Array:
        """The design in those rows."""
        study = self._inputs.study
        return study.labeled_design(study.target).copy()

    def fit(
        self,
        *,
        penalty: float | Literal["cp", "guided"] | None = None,
        radius: float | None = None,
        estimand: Literal["guard", "target"] | None = None,
        outcome_learner: Any = None,
        ratio_learner: Any = None,
        n_folds: int = 2,
        n_repeats: int = 1,
        n_draws: int = 50,
        retune: bool = False,
        preset: Literal["adaptive", "paper"] | None = None,
        bias_correction: bool = False,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> GUARDResults:
        """Carry each source to the target, mix them, and resample for the intervals.

        Parameters
        ----------
        penalty : {"guided", "cp"} or float, optional
            λ, the price of distance from the target, or the rule that chooses it. "guided" gives
            the level and the slopes a λ each, from how the sources differ among themselves. It is
            the default. "cp" is the paper's rule. Every rule mixes the same library.
        radius : float, optional
            τ, the largest allowed mean squared gap from the target-only fit, in place of λ.
        estimand : {"guard", "target"}, optional
            Which interval `conf_int`, `pvalues` and the tests use. "target", the default, is the
            exact one about the target's own estimate. "guard" is the screened union about GUARD's,
            and the default of the paper's preset. The summary shows both.
        outcome_learner : scikit-learn regressor, optional
            Fits E[Y | X] in each source. The default is an additive ridge, then xgboost. With a
            family, a 0/1 outcome may have a classifier.
        ratio_learner : scikit-learn classifier, optional
            Tells target rows from source rows. The default is logistic regression.
        n_folds, n_repeats : int
            The folds of the cross-fitting, and how many random splits to average.
        n_draws : int
            The Bayesian bootstrap draws behind the intervals.
        retune : bool
            Choose λ again in each draw.
        preset : {"adaptive", "paper"}, optional
            ``"adaptive"``, the default, carries each source only as far as that matters, takes the
            guided rule, and does not depend on the order of the rows. ``"paper"`` takes every step
            as published.
        bias_correction : bool
            Carry every source in full, correct V for error in the nuisance fits, and take Cp.
        rng : int, Generator or None
            The seed. A Generator, or None, supplies one, which the summary prints.
        n_jobs : int, optional
            joblib workers. The results do not depend on it.
        progress : bool, optional
            Show a progress bar; by default only on long runs in a terminal or a notebook.

        Returns
        -------
        GUARDResults
            The fit. The model is unchanged.
        """
        learners = outcome_learner, ratio_learner
        described = (None if learner is None else repr(learner) for learner in learners)
        preset = "adaptive" if preset is None else preset
        options = Options(
            n_folds, n_repeats, n_draws, preset, bias_correction, seed_of(rng), *described
        )
        if estimand is None:
            estimand = "guard" if preset == "paper" else "target"
        one_of("estimand", estimand, ESTIMANDS)
        tuning = Tuning.from_arguments(penalty, radius, retune, follows_paper=options.follows_paper)
        tuning.check_options(options)
        settings = Settings(options, tuning, estimand, learners, n_jobs, progress, self._memory)
        with one_blas_thread():
            inputs = self._inputs.by_content()
            record, kept = run_stages(inputs, settings, self._carry)
        announce(record.doubts)
        model = self if inputs is self._inputs else model_from(inputs, type(self))
        return GUARDResults(record, model, (kept,))


def read_inputs(
    specification: Specification, row_args: RowArguments, family: Any, candidates: Any
) -> Inputs:
    """Run the first stage."""

    def read(arguments: RowArguments) -> Inputs:
        inputs = assemble_reviewed(specification, arguments, read_family(family))
        return replace(inputs, study=weighted_for_labeling(inputs.study))

    offered = read_candidates(candidates, specification, row_args)
    with one_blas_thread():
        inputs = read(row_args)
        if offered is not None:
            inputs = with_choice(inputs, offered)
        inputs = row_args.outcome.with_partner(inputs, row_args, read)
    announce(inputs.study.doubts)
    return inputs


def inputs_of(model: GUARD) -> Inputs:
    """Give other parts of the package a model's study and recipe."""
    return model._inputs  # noqa: SLF001


def model_from(
    inputs: Inputs, kind: Any = GUARD, carry: Supplier | None = None, memory: Memory | None = None
) -> Any:
    """Wrap inputs that are assembled already in a model, whose sources `carry` may supply."""
    model = kind.__new__(kind)
    model._inputs, model._carry, model._memory = inputs, carry, memory  # noqa: SLF001
    return model
