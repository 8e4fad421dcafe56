"""Checks of a fit, for someone who has to decide whether to trust it."""

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.estimators.library.derived import by_domain
from guardstats.inference.laws import ESTIMANDS, Student
from guardstats.inference.quantity import Linear, Quantity
from guardstats.inference.record import Record
from guardstats.reports.summary import Fact, every_doubt, numbered, paired
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Span, Table
from guardstats.typesetting.text import fixed, general, probability, to_precision

_ALPHA = 0.05
_IMBALANCE = 0.25
_OWN = ["target_only", "target_only_se"]


class Diagnostics:
    """The diagnostics of a fit, as ``results.diagnostics``. Start with :meth:`summary`."""

    def __init__(self, record: Record, bse: Array) -> None:
        self._record, self._bse = record, bse

    @property
    def domains(self) -> pd.DataFrame:
        """A row for each domain.

        ``n_labeled``, ``n_unlabeled``, ``n_clusters``
            Rows used, and the independent units among the labeled ones.
        ``n_events``
            With a family, the sum of the outcome.
        ``n_patients``, ``n_late_events``, ``n_zero_times``, ``time_at_risk``, ``last_time``
            With `status`: the people behind the labeled rows; the events after the horizon; the
            rows that end as they begin; all follow-up before the horizon; and the longest.
        ``n_late_entries``
            With `status`: the patients who come under observation after the start.
        ``n_missing``, ``n_zero_weight``, ``n_foreign_level``
            Rows dropped for a missing covariate, a zero weight, or a level the target lacks.
        ``weight``, ``weight_sd``
            The domain weight, and its standard deviation over the draws. Under the guided rule
            they are the slopes', and ``level_weight`` comes before them.
        ``uncertainty``, ``distance``
            The variance of the domain's predictions in the target, and their mean squared gap
            from the target-only fit.
        ``effective_size``
            Kish's effective number of labels after weighting.
        ``mean_ratio``, ``max_ratio``
            The mean density ratio before it is scaled to 1, and the largest after.
        ``r_squared``
            The outcome learner's out-of-fold R².
        ``carried``
            How far a source's column is from its own fit, at 0, toward the fit that
            is carried to the target, at 1.
        ``shift_without``
            The largest move of a coefficient, in standard errors, when the source is left out
            at the same penalty.

        A pooled source is not carried, so it has no measure of weighting, and no ``shift_without``.
        """
        record, checks = self._record, self._record.checks
        facts = record.evidence.domains
        columns = {name: values for name, values in facts.items() if name.startswith("n_")}
        weights, pool = record.weights, record.observed.pool
        columns |= dict(zip(("level_weight", "weight")[-len(weights) :], weights, strict=True))
        shifts = np.abs(checks.moves[1:] / np.where(self._bse > 0, self._bse, np.inf)).max(axis=1)
        own = np.array([checks.uncertainty, checks.distance, np.append(np.nan, shifts)])
        if pool is not None:
            offsets, unborrowed, apart = (of[pool.places] for of in by_domain(record.library))
            apart = apart + unborrowed @ record.library.covariance[0, :, 0]
            own = own[:, pool.columns]
            own[:2, pool.places] = np.einsum("kpp->k", apart), (offsets**2).sum(axis=1)
            own[2, pool.places] = np.nan
        drawn = record.by_domain(record.union.weights[1:, -1], -1)
        columns |= {
            "weight_sd": drawn.std(axis=0, ddof=1),
            "uncertainty": own[0],
            "distance": own[1],
        }
        columns |= facts | {"shift_without": own[2]}
        return pd.DataFrame(columns, index=record.domains)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each coefficient.

        ``guard``, ``target_only``
            The two estimates.
        ``guard_length``, ``target_length``, ``target_only_length``
            The lengths of the 95% intervals: for the two estimands, and from OLS alone.
        ``conflict_z``, ``conflict_pvalue``, ``conflict``
            The standardised difference of the estimates, its p-value after Holm's adjustment
            for the number of coefficients, and whether that is below 0.05.
        ``target_only_se``
            The standard error of ``target_only``. A meta-analysis needs these two.

        With surrogates, "target-only" is the target's column, which uses them.
        All that needs the target-only fit is NaN for a term that is borrowed whole.
        """
        record = self._record
        found = Quantity.of(Linear(record.axes), record.coefficients, [record.own])
        z, pvalues = record.checks.conflict_z, record.checks.conflict_pvalues
        laws = *map(record.law, ESTIMANDS), Student()
        guard, target, alone = (np.ptp(law.interval(found, _ALPHA), axis=1) for law in laws)
        columns = {
            "guard": found.values,
            "target_only": found.own_estimates,
            "guard_length": guard,
            "target_length": target,
            "target_only_length": alone,
            "conflict_z": z,
            "conflict_pvalue": pvalues,
            "conflict": pvalues < _ALPHA,
            "target_only_se": found.owns[0].errors,
        }
        return pd.DataFrame(columns, index=record.terms)

    @property
    def balance(self) -> pd.DataFrame:
        """Standardised differences ``before`` and ``after`` weighting, by domain and covariate.

        A source's rows compare its labeled rows with the target, in the target's standard
        deviations. The target's rows compare its labeled with its unlabeled rows; under
        ``labeling="mar"``, ``after`` compares the weighted labeled rows with all of its rows.
        """
        balance = self._record.evidence.balance
        index = pd.MultiIndex.from_product(
            [self._record.domains, list(balance.names)], names=["domain", "covariate"]
        )
        columns = {"before": balance.before.ravel(), "after": balance.after.ravel()}
        return pd.DataFrame(columns, index=index)

    @property
    def n_mix(self) -> float:
        """The target's labels plus what the nearest source mixture is worth in target labels."""
        return self._record.checks.n_mix

    @property
    def rank(self) -> int:
        """The paper's r_Δ: the numerical rank of the sources' differences from the target."""
        return self._record.checks.rank

    @property
    def hull_distance(self) -> float:
        """The mean squared gap between the target-only fit and the nearest source mixture."""
        return self._record.checks.hull_distance

    @property
    def condition_number(self) -> float:
        """The condition number of the target's second moment matrix. It depends on the units."""
        return float(np.linalg.cond(self._record.observed.root) ** 2)

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each set of weights: the "level" and the "slopes", or else "all".

        ``penalty``
            Its λ. A large one keeps the fit near the target's own.
        ``spread``
            Under the guided rule, the typical gap between a source's predictions and the sources'
            mean, net of noise. One source gives none.
        """
        mixture = self._record.mixture
        is_split = len(mixture.blocks) > 1
        spreads = mixture.guide.spreads if mixture.guide is not None and is_split else np.nan
        return pd.DataFrame(
            {"penalty": [block.penalty for block in mixture.blocks], "spread": spreads},
            index=["level", "slopes"] if is_split else ["all"],
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary(self) -> Summary:
        """Lay out the diagnostics, with notes on what to look at, and every warning in full.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        domains, coefficients = self.domains, self.coefficients
        after = np.abs(self._record.evidence.balance.after)
        domains["imbalance"] = after.max(axis=1) if after.size else np.nan
        notes = list(map(str, every_doubt(self._record)))
        left = [("Condition number", general(self.condition_number, 3))]
        if not self._record.observed.has_sources:
            own = domains[["n_labeled", "effective_size", "imbalance"]]
            rows = [
                [label_text(name), *to_precision([estimate, error], error)]
                for name, estimate, error in coefficients.filter(_OWN).itertuples()
            ]
            errors = Table([["", "coef", "std err"]], rows, "lrr")
            tables = [paired(left, [("Sources", "0")]), _domain_table(own), errors]
            notes.insert(0, "With no source, there is no borrowing to check.")
            return Summary(Document("GUARD Diagnostics", tables, numbered(notes)))
        right = [
            ("Nearest mixture's worth (n_mix)", f"{self.n_mix:,.0f}".replace("nan", "unknown")),
            ("Distance to the sources' hull", general(self.hull_distance, 3)),
            ("Rank", str(self.rank)),
        ]
        mixing = ["level_weight", "weight", "weight_sd", "uncertainty", "distance", "shift_without"]
        tables = [
            paired(self._tuning_facts(), right + left),
            _domain_table(domains.filter(mixing)),
            _domain_table(domains.drop(columns=mixing, errors="ignore")),
            _coefficient_table(coefficients),
        ]
        notes = [*self._advice(domains, coefficients), *notes]
        return Summary(Document("GUARD Diagnostics", tables, numbered(notes)))

    def _tuning_facts(self) -> list[Fact]:
        record, facts = self._record, []
        for name, row in self.tuning.iterrows():
            of = "" if name == "all" else f", {name}"
            facts.append((f"Penalty{of}", f"{row['penalty']:.3g}"))
            if of:
                facts.append((f"Spread{of}", general(row["spread"], 3) or "unknown"))
        return [
            *facts,
            ("Draws kept", f"{record.union.n_kept(_ALPHA)} of {record.options.n_draws}"),
        ]

    def _advice(self, domains: pd.DataFrame, coefficients: pd.DataFrame) -> list[str]:
        sources = domains.iloc[1:]
        noise = domains["uncertainty"].iloc[0]
        unbalanced = sources.index[(sources["imbalance"] > _IMBALANCE) & (sources["weight"] > 0.05)]

        def verdict(names: pd.Index, problem: str) -> str:
            return (
                f"Look at {listing(map(label_text, names))}: {problem}"
                if len(names)
                else "None is."
            )

        far = self.hull_distance > 2 * noise
        return [
            "Is the target like some mix of the sources? Noise alone gives a distance to their "
            f"hull of about {general(noise, 3)}, the target's uncertainty. "
            + (
                "It is over twice that, so expect little gain; if only the level differs, try "
                "target_specific='1'."
                if far
                else "It is under twice that, so borrowing is plausible."
            ),
            "Is a coefficient in conflict, with the target's own labels against the sources? "
            + verdict(coefficients.index[coefficients["conflict"]], "quote the target alone."),
            "Is a source decisive, so that leaving it out moves a coefficient by over a standard "
            "error (shift)? "
            + verdict(
                sources.index[sources["shift_without"] > 1], "report the fit without it too."
            ),
            f"Is a source in use still unlike the target after weighting, by over {_IMBALANCE} SD "
            "in some covariate (imbalance)? "
            + verdict(unbalanced, "its estimate leans on the outcome learner; see .balance.")
            + (" A fitted source has no rows to check." if self._record.evidence.n_fitted else ""),
            "A mean ratio near 1 and many effective labels show good overlap. A weight whose sd "
            "is as large as itself says little about that source, as similar sources stand in "
            "for each other. Do not report a level weight, which varies with the seed.",
        ] + (
            ["The density ratios were fitted on a random part of the rows."]
            if self._record.evidence.subsampled
            else []
        )


def _domain_table(frame: pd.DataFrame) -> Table:
    """Lay out those of a frame's columns that have a look: two words, and the decimals."""
    looks = {
        "n_labeled": ("", "labels", 0),
        "effective_size": ("effective", "labels", 0),
        "level_weight": ("level", "weight", 3),
        "weight": ("", "weight", 3),
        "weight_sd": ("weight", "sd", 3),
        "uncertainty": ("", "uncertainty", None),
        "distance": ("", "distance", None),
        "shift_without": ("", "shift", 2),
        "mean_ratio": ("mean", "ratio", 2),
        "max_ratio": ("max", "ratio", 1),
        "r_squared": ("", "R2", 2),
        "imbalance": ("", "imbalance", 2),
        "carried": ("", "carried", 2),
    }
    shown = {name: look for name, look in looks.items() if name in frame}

    def cell(value: float, decimals: int | None) -> str:
        return general(value, 3) if decimals is None else fixed(value, decimals)

    header = [["", *(s[0] for s in shown.values())], ["domain", *(s[1] for s in shown.values())]]
    rows = [
        [label_text(label), *(cell(row[name], look[2]) for name, look in shown.items())]
        for label, row in frame.iterrows()
    ]
    return Table(header, rows, "l" + "r" * len(shown))


def _coefficient_table(frame: pd.DataFrame) -> Table:
    rows = [
        [
            label_text(name),
            *to_precision(values, values[2]),
            probability(pvalue),
            "!" if conflict else "",
        ]
        for name, *values, _, pvalue, conflict, _ in frame.itertuples()
    ]
    header = ["", "GUARD", "alone", "GUARD", "alone", "t alone", "conflict p", ""]
    spans = [Span("coef", 1, 3), Span("95% interval's length", 3, 6)]
    return Table([header], rows, "lrrrrrrl", spans)
