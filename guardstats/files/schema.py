"""The file format: every key, its kind and its shape, and the class that it is read into.

The keys are the format; the classes' attributes are not, and may be renamed. To add or change a
key after a release, raise `FORMAT_VERSION` and add a step to `migrations`. In the shapes, p counts
terms, k the library's columns, b blocks, m draws, i imputations, and x the learners' columns.
"""

import numpy as np

from guardstats._doubts import Doubt
from guardstats.data.formula.coding import TermColumns
from guardstats.data.formula.derived import Candidate, Chosen, Derived, Feature
from guardstats.data.formula.evaluation import Factor
from guardstats.data.formula.recipe import Recipe
from guardstats.data.sample.periods import Calendar
from guardstats.data.sample.rows import Role
from guardstats.estimators.balance import Balance
from guardstats.estimators.evidence import Evidence
from guardstats.estimators.guide.drift import Drift
from guardstats.estimators.guide.point import Forecast, Guide
from guardstats.estimators.library.library import (
    Draws,
    Library,
    SourceFacts,
    SourceVariances,
    SurrogateGain,
    TargetLabels,
)
from guardstats.estimators.library.pool import PlainFit, Pool
from guardstats.estimators.mixture import Block, Mixture, Tuning
from guardstats.estimators.procedure import Options
from guardstats.estimators.simplex import Path
from guardstats.files.kinds import Choice, Many, Maybe, Plain, Scoped, Shaped, Struct, Tagged
from guardstats.inference.checks import Checks
from guardstats.inference.laws import ESTIMANDS, Fab, Pieces, Pratt, Student
from guardstats.inference.majority import Majority
from guardstats.inference.own import OwnFit
from guardstats.inference.record import Companion, Comparator, Record, Saved, SavedSites, System
from guardstats.inference.union import Piece, ScreenedUnion
from guardstats.models.families import FAMILIES
from guardstats.survival.clock import Clock, EventTiming
from guardstats.survival.hazard import Hazard, Stratum

FORMAT_VERSION = 5

TEXT, COUNT, FLAG, ANY = Plain(str), Plain(int), Plain(bool), Plain(object)
NUMBER = Plain(float, int)
DOUBTS = Many(Struct(Doubt, {"kind message": TEXT}))

FACTOR = {
    "name code": TEXT,
    "columns own_links": Many(TEXT),
    "transforms": Many(Many(ANY, dict), dict),
    "levels": Maybe(Many(ANY)),
    "row_wise": FLAG,
}
TERM = {"factors term": Many(COUNT), "contrasts": Many(Maybe(Plain(np.ndarray))), "width": COUNT}
DERIVED = {
    "name role": TEXT,
    "features": Many(Struct(Feature, {"column level": ANY, "fill": NUMBER})),
    "weights": Plain(np.ndarray),
    "constant": NUMBER,
}
CHOSEN = {
    "candidates": Many(Struct(Candidate, {"name": ANY, "levels": Many(ANY), "reason": TEXT})),
    "terms": Many(Struct(Derived, DERIVED)),
}
RECIPE = {
    "formula": Maybe(TEXT),
    "outcome": TEXT,
    "names": Many(TEXT),
    "factors": Many(Struct(Factor, FACTOR)),
    "blocks=terms": Many(Struct(TermColumns, TERM)),
    "kinds": Many(TEXT, dict),
    "orders": Many(Many(ANY), dict),
    "dates": Many(Many(TEXT), dict),
    "roles": Many(Struct(Role, {"kind": TEXT, "name": ANY}), dict),
    "grouped tidy": FLAG,
    "trust": Many(TEXT),
    "sizes": Many(Many(NUMBER), dict),
    "chosen": Struct(Chosen, CHOSEN),
}
OPTIONS = {
    "n_folds n_repeats n_draws seed": COUNT,
    "preset outcome_learner ratio_learner": Maybe(TEXT),
    "bias_correction": FLAG,
}
DRAWS = {
    "uncertainty distance": Shaped("m k k"),
    "level=common_shift": Maybe(Shaped("m k")),
    "shifts": Maybe(Shaped("m k p")),
}
LABELS = {
    "n_labeled=count degrees_of_freedom": COUNT,
    "gram=information own_information": Shaped("p p"),
    "score": Shaped("p"),
    "mean_square design_effect": NUMBER,
    "unidentified": Shaped("p u"),
}
SOURCES = {
    "outlying": Shaped("k"),
    "dispersion": NUMBER,
    "tails": Shaped("losses"),
    "variances": Struct(SourceVariances, {"whole trimmed sizes": Shaped("sources")}),
    "periods": Maybe(Shaped("k")),
}
SURROGATES = {
    "step": Shaped("p"),
    "variance_alone": NUMBER,
    "shared": Shaped("p p"),
    "own": Shaped("k p p"),
}
PLAIN_FIT = {
    "key": TEXT,
    "coefficients": Shaped("p"),
    "covariance": Shaped("p p"),
    "absent": Shaped("p r"),
    "periods shares": Shaped("c"),
    "cells": Shaped("c p"),
}
POOL = {
    "table": Many(Scoped(Struct(PlainFit, PLAIN_FIT))),
    "index outlying": Shaped("pooled"),
    "columns": Shaped("domains"),
    "shares": Shaped("pool_blocks pooled"),
    "shift": Shaped("p"),
    "shift_covariance": Shaped("p p"),
    "specific": Shaped("p specific"),
    "times": Maybe(Shaped("times")),
    "sites": Maybe(Shaped("pooled")),
    "independent": FLAG,
}
LIBRARY = {
    "root": Shaped("p p"),
    "target pull": Shaped("p"),
    "offsets": Shaped("p k"),
    "covariance": Shaped("k p k p"),
    "uncertainty": Shaped("k k"),
    "draws": Struct(Draws, DRAWS),
    "ranks": Shaped("k"),
    "unborrowed": Shaped("k p p"),
    "constant": Maybe(Shaped("p")),
    "labels": Struct(TargetLabels, LABELS),
    "sources": Struct(SourceFacts, SOURCES),
    "between": Maybe(Shaped("i k p")),
    "surrogates": Maybe(Struct(SurrogateGain, SURROGATES)),
    "pool": Maybe(Struct(Pool, POOL)),
}
BALANCE = {"names": Many(TEXT), "before after": Shaped("domains x"), "selective": Shaped("x")}
CALENDAR = {"labels": Many(ANY), "times": Shaped("periods"), "measured": FLAG, "latest": NUMBER}
EVIDENCE = {
    "labels": Many(ANY),
    "domains": Many(Shaped("domains"), dict),
    "balance": Struct(Balance, BALANCE),
    "course=timing": Maybe(Struct(EventTiming, {"observed expected": Shaped("knots")})),
    "n_fitted n_without_domain n_outside_subset": COUNT,
    "binary_outcome clustered stratified weighted subsampled": FLAG,
    "labeling outcome_sha256": TEXT,
    "specific auxiliary surrogates verified withheld": Many(TEXT),
    "data_doubts doubts": DOUBTS,
    "calendar": Maybe(Struct(Calendar, CALENDAR)),
}
BLOCK = {
    "projector": Shaped("p p"),
    "weights": Shaped("k"),
    "penalty radius": NUMBER,
    "path": Struct(Path, {"penalties radii cp": Shaped("grid"), "weights": Shaped("grid k")}),
}
GUIDE = {
    "mean step refit": Shaped("p"),
    "covariance": Shaped("p p"),
    "filled": Shaped("p filled"),
    "spreads": Shaped("guide_blocks"),
}
MIXTURE = {
    "guide": Maybe(Struct(Guide, GUIDE)),
    "tuning": Struct(Tuning, {"rule": TEXT, "value": Maybe(NUMBER), "retune": FLAG}),
    "blocks": Many(Struct(Block, BLOCK)),
}
UNION = {
    "weights": Shaped("m+1 b k"),
    "survival=last_alphas": Shaped("m+1"),
    "between": Maybe(Shaped("i p")),
    "centers": Shaped("m+1 p"),
    "covariances": Shaped("m+1 p p"),
    "guide": Maybe(Struct(Piece, {"center": Shaped("p"), "covariance": Shaped("p p")})),
}
FORECAST = {"mean": Shaped("p"), "covariance shared": Shaped("p p")}
EXACT = {
    "t": Struct(Student, {}),
    "fab": Struct(Fab, {"forecast": Struct(Forecast, FORECAST)}),
    "pratt": Struct(Pratt, {"union": Struct(ScreenedUnion, UNION)}),
}
OWN = {
    "center constant pull": Shaped("p"),
    "covariance": Shaped("p p"),
    "degrees_of_freedom": COUNT,
    "unidentified": Shaped("p own_u"),
    "between": Maybe(Shaped("i p")),
    "thin": Shaped("thin p"),
    "thin_freedom": Shaped("thin"),
}
CHECKS = {
    "conflict_z conflict_pvalues": Shaped("p"),
    "uncertainty distance": Shaped("k"),
    "moves": Shaped("k p"),
    "worth surrogates_worth n_mix hull_distance": NUMBER,
    "rank": COUNT,
}
DRIFT = {
    "horizons": Shaped("h"),
    "means": Shaped("h p"),
    "covariances": Shaped("h p p"),
    "n_periods": COUNT,
}
CLOCK = {"knots hazards counts ties": Shaped("knots"), "ends": Shaped("steps")}
STRATUM = {
    "levels": Many(ANY),
    "clock": Struct(Clock, CLOCK),
    "first_known last_known first_own last_own": NUMBER,
}
HAZARD = {
    "clock": Struct(Clock, CLOCK),
    "strata": Many(Scoped(Struct(Stratum, STRATUM))),
    "first_time last_time usual_time": NUMBER,
    "competing declared": FLAG,
}
MODEL = {
    "recipe": Struct(Recipe, RECIPE),
    "family": Choice(FAMILIES, otherwise=Struct(Hazard, HAZARD)),
}
RECORD = MODEL | {
    "options": Struct(Options, OPTIONS),
    "versions": Many(TEXT, dict),
    "library=observed": Struct(Library, LIBRARY),
    "evidence": Struct(Evidence, EVIDENCE),
    "mixture": Struct(Mixture, MIXTURE),
    "method": TEXT,
    "coefficients pull": Shaped("p"),
    "scale": NUMBER,
    "own": Struct(OwnFit, OWN),
    "union": Tagged({"union": Struct(ScreenedUnion, UNION)}),
    "exact": Tagged(EXACT),
    "checks": Maybe(Struct(Checks, CHECKS)),
    "estimand": Choice({name: name for name in ESTIMANDS}),
    "guide": Maybe(Struct(Guide, GUIDE)),
    "drift": Maybe(Struct(Drift, DRIFT)),
}
COMPANION = {
    "record": Struct(Record, RECORD),
    "covariance": Shaped("p p"),
    "cross": Shaped("j q k p"),
    "of_blends of_own": Maybe(Shaped("q p")),
}
WHOLE = Struct(Record, RECORD | {"companion": Scoped(Struct(Companion, COMPANION))})
SAVED = Struct(Saved, {"record": WHOLE, "covariance": Shaped("p p"), "data_sha256": TEXT})

PIECES = {"centers": Shaped("m p"), "covariances": Shaped("m p p"), "degrees_of_freedom": NUMBER}
SITE_FITS = {
    "coefficients": Shaped("k p"),
    "covariances": Shaped("k p p"),
    "distances": Shaped("k k"),
    "n_draws seed": COUNT,
}
LAWS = {"t": EXACT["t"], "pieces": Struct(Pieces, PIECES), "majority": Struct(Majority, SITE_FITS)}
ONE_OUTCOME = MODEL | {
    "comparator=method note refusal title": TEXT,
    "labels": Many(ANY),
    "nobs": COUNT,
    "binary has_all_terms predicts_intervals": FLAG,
    "root": Shaped("p p"),
    "coefficients": Shaped("p"),
    "scale": NUMBER,
    "weights": Shaped("k"),
    "doubts": DOUBTS,
    "own": Maybe(Struct(OwnFit, OWN)),
    "law": Maybe(Tagged(LAWS)),
    "covariance": Maybe(Shaped("p p")),
}
COMPARATOR = Struct(
    Comparator,
    ONE_OUTCOME
    | {"partner": Scoped(Struct(Comparator, ONE_OUTCOME)), "correlation": Maybe(Shaped("p q"))},
)
SYSTEM = {"typical": COMPARATOR, "terms": Shaped("p of_terms"), "ratios": Shaped("s of_sites")}
SITES = Struct(
    SavedSites,
    {
        "sites=fits": Many(Scoped(SAVED)),
        "averages": Shaped("s columns"),
        "failed": Many(Many(ANY)),
        "system": Maybe(Struct(System, SYSTEM)),
        "table": POOL["table"],
        "ahead": Maybe(NUMBER),
    },
)
