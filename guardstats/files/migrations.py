"""Bringing the content of an older file up to the present format, a version at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.inference.checks import Checks
from guardstats.inference.record import Companion, Record
from guardstats.inference.screen import residual_variance


def _from_1(content: dict[str, Any]) -> None:
    """Format 1 was linear, with one vector of weights."""
    record = content["record"]
    mixture, n_terms = record["mixture"], len(record["library"]["target"])
    record["family"], record["recipe"]["offsets"] = "gaussian", {}
    block = mixture | {"projector": np.eye(n_terms)}
    record["mixture"] = {"tuning": mixture["tuning"], "blocks": (block,), "guide": None}
    record["union"]["weights"] = record["union"]["weights"][:, None]
    library = record["library"]
    library["draws"]["shifts"] = None
    library |= {
        "unidentified": np.zeros((n_terms, 0)),
        "unborrowed": _repeated_directions(library["covariance"]),
        "design_effect": _design_effect(library, record["evidence"]),
        "source_noise": np.nan,
        "score": np.zeros(n_terms),
        "constant": _constant(record),
        "periods": None,
        "between": None,
    }
    record["union"]["between"] = None
    record["evidence"] |= {"n_fitted": 0, "stratified": False, "outcome_sha256": ""}


def _repeated_directions(covariance: Array) -> Array:
    """Find Π_ℓ: where a column is the target's, their difference has no variance."""
    own, shared = np.einsum("kpkq->kpq", covariance), covariance[:, :, 0]
    values, vectors = np.linalg.eigh(own - shared - shared.mT + own[0])
    return (vectors * (values <= 1e-10 * np.trace(own[0]))[:, None]) @ vectors.mT


def _design_effect(library: dict[str, Any], evidence: dict[str, Any]) -> float:
    """Compare the target's covariance with what independent, unweighted rows would give."""
    plain = not (evidence["clustered"] or evidence["weighted"] or evidence["labeling"] == "mar")
    if plain or library["mean_square"] == 0:
        return 1.0
    n_rows, n_terms = library["n_labeled"], len(library["target"])
    expected = library["mean_square"] * n_terms * n_rows / (n_rows - n_terms) ** 2
    return max(float(np.vdot(library["gram"], library["covariance"][0, :, 0])) / expected, 1.0)


def _constant(record: dict[str, Any]) -> Array | None:
    """Find the constant function: a column that does not vary, or a factor coded in full."""
    recipe, varying = record["recipe"], record["evidence"]["balance"]["names"]
    constant = np.array([name not in varying for name in recipe["names"]], dtype=float)
    start = 0
    for term in recipe["blocks"]:
        codings = term["contrasts"]
        full = all(c is not None and np.array_equal(c, np.eye(len(c))) for c in codings)
        if full and not constant.any():
            constant[start : start + term["width"]] = 1
        start += term["width"]
    direction = record["library"]["root"] @ constant
    return direction / np.linalg.norm(direction) if constant.any() else None


def _from_2(content: dict[str, Any]) -> None:
    """Format 2 had no counts or surrogates, a flat library, and the guide as the last piece."""
    record = content["record"]
    record["recipe"] |= {"grouped": False, "design_columns": {}}
    record["recipe"]["chosen"] = {"candidates": (), "terms": ()}
    for factor in record["recipe"]["factors"]:
        factor["own_links"] = ()
    library, union = record["library"], record["union"]
    kept = "n_labeled degrees_of_freedom gram score mean_square design_effect unidentified"
    library["labels"] = {key: library.pop(key) for key in kept.split()}
    library["labels"] |= {"own_information": library["labels"]["gram"], "fit_is_spurious": False}
    library["sources"] = {
        "outlying": np.zeros(len(library["ranks"]), dtype=bool),
        "dispersion": library.pop("source_noise"),
        "tails": np.full(2, np.nan),
        "level_is_misread": False,
        "periods": library.pop("periods"),
    }
    library["surrogates"], record["evidence"]["surrogates"], union["guide"] = None, (), None
    record["evidence"]["course"] = None
    if record["mixture"]["guide"] is not None:
        union["guide"] = {"center": union["centers"][-1], "covariance": union["covariances"][-1]}
        union |= {key: union[key][:-1] for key in ("survival", "centers", "covariances")}


def _from_3(content: dict[str, Any]) -> None:
    """Format 3 did not keep how each role was given, the resolution of dates, or the guide."""
    record = content["record"]
    record["recipe"]["roles"] = _roles(record)
    record["recipe"]["dates"] = {}
    record["forecast"] = record["companion"] = None
    _keep_guide(record)


def _roles(record: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Take each name for a column. A role that the fit shows, but has no name, was given values."""
    recipe, evidence, family = record["recipe"], record["evidence"], record["family"]
    used = {"weights": "weighted", "groups": "clustered", "strata": "stratified"}
    names: dict[str, Any] = {role: None for role, key in used.items() if evidence[key]}
    if isinstance(family, dict):
        counts, names["status"] = evidence["domains"], None
        if family["first_time"] > 0 or (counts["n_patients"] < counts["n_labeled"]).any():
            names["entry"] = None
    roles = {}
    for role, name in (names | recipe.pop("design_columns") | recipe.pop("offsets")).items():
        is_comparison = role == "status" and name is not None and not name.isidentifier()
        kind = "values" if name is None else "expression" if is_comparison else "column"
        roles[role] = {"kind": kind, "name": name}
    return roles


def _keep_guide(record: dict[str, Any]) -> None:
    """Keep the guide that the file was fitted with, and the directions in which it replaced β̂₀.

    Two flags marked a guide that the quadratic likelihood alone does not give. With no variance for
    each source, the labels refute all the sources or none, as they did.
    """
    library, guide = record["library"], record["mixture"]["guide"]
    labels, sources, constant = library["labels"], library["sources"], library["constant"]
    own_level_replaced = labels.pop("fit_is_spurious")
    sources["variances"] = dict.fromkeys(("whole", "trimmed", "sizes"), np.zeros(0))
    record["guide"] = guide
    if guide is None:
        return
    values, directions = np.linalg.eigh(labels["gram"] * labels["n_labeled"])
    guide["filled"] = directions[:, values < 3 * (1 - 1e-9)]
    guide["refit"] = np.zeros(len(values))
    if own_level_replaced and constant is not None:
        level = constant / np.linalg.norm(constant)
        guide["filled"] = linalg.orth(np.column_stack([guide["filled"], level]), 1e-6)
        guide["refit"] = (guide["step"] @ level) * level


def _from_4(content: dict[str, Any]) -> None:
    """Format 4 kept the estimator's stages, from which a loaded fit worked out its results."""
    for saved in content.get("sites", [content]):
        record = saved["record"]
        _keep_results(record)
        if companion := record["companion"]:
            _keep_results(companion["record"])
            companion |= {"of_blends": None, "of_own": None}
    if "sites" in content:
        content |= {"system": None, "table": (), "ahead": None}
        content["averages"] = _site_averages(content["averages"], content["sites"][0]["record"])


def _keep_results(record: dict[str, Any]) -> None:
    """Name the method, and set out the coefficients and the laws. `with_checks` does the rest."""
    library, union, options = record["library"], record["union"], record["options"]
    none, between = np.zeros_like(library["target"]), library["between"]
    library |= {"pull": none, "pool": None}
    record["drift"] = record["evidence"]["calendar"] = None
    record["evidence"] |= {"withheld": (), "verified": (), "n_outside_subset": 0}
    record["recipe"] |= {"trust": (), "sizes": {}, "tidy": False}
    if isinstance(record["family"], dict):
        # Those releases took other causes for censoring without being told to.
        record["family"] |= {"strata": (), "usual_time": np.inf, "declared": True}
    # A file of many sites has only the upper triangle.
    upper = np.triu(library["covariance"][0, :, 0])
    record["own"] = {
        "center": library["target"],
        "covariance": upper + np.triu(upper, 1).T,
        "degrees_of_freedom": library["labels"]["degrees_of_freedom"],
        "unidentified": library["labels"]["unidentified"],
        "constant": none if library["constant"] is None else library["constant"],
        "pull": none,
        "between": None if between is None else between[:, 0],
        "thin": np.zeros((0, len(none))),
        "thin_freedom": np.zeros(0),
    }
    forecast, union["tag"] = record.pop("forecast"), "union"
    record["exact"] = (
        {"tag": "fab", "forecast": forecast} if forecast else {"tag": "pratt", "union": union}
    )
    rule = {"paper": "as published", "adaptive": "adaptive"}.get(options["preset"])
    rule = rule or ("Cp" if record["mixture"]["guide"] is None else "guided")
    method = f"GUARD, {rule}" + (", V corrected" if options["bias_correction"] else "")
    record |= {"method": method, "coefficients": union["centers"][0], "pull": none}
    record |= {"scale": np.nan, "checks": None}


def _site_averages(table: Array, record: dict[str, Any]) -> Array:
    """Widen the sites' table. It had one estimand's limits, and the own error by the link."""
    estimate, lower, upper, own, error, freedom = table.T
    link, mean = _LINKS["risk" if isinstance(record["family"], dict) else record["family"]]
    half, unknown = -special.stdtrit(freedom, 0.025) * error, [np.full(len(table), np.nan)] * 2
    limits = [lower, upper, *unknown] if record["estimand"] == "guard" else [*unknown, lower, upper]
    alone = own, mean(link(own) - half), mean(link(own) + half)
    return np.column_stack([estimate, *limits, *alone, link(own), error, freedom])


_LINKS: dict[str, Any] = {
    "gaussian": (np.asarray, np.asarray),
    "binomial": (special.logit, special.expit),
    "poisson": (np.log, np.exp),
    "risk": (lambda risk: np.log(-np.log1p(-risk)), lambda linear: -np.expm1(-np.exp(linear))),
}


def with_checks(record: Record) -> Record:
    """Add what formats 1 to 4 did not store to a record that was read from one."""
    observed, library, mixture = record.observed, record.library, record.mixture
    scale = residual_variance(observed, library, mixture) if record.family.linear else 1.0
    record = replace(
        record, scale=scale, checks=Checks.of(observed, library, mixture, record.union)
    )
    if (companion := record.companion) is None:
        return record
    other = with_checks(companion.record)
    return replace(
        record, companion=Companion.of(record, other, companion.cross, companion.covariance)
    )


_STEPS = (_from_1, _from_2, _from_3, _from_4)


def migrate(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Apply every step from `version` on. The steps see plain values, never the classes."""
    for step in _STEPS[version - 1 :]:
        step(content)
    return content
