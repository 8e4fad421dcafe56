"""Keeping one person's outcome out of a file. There are p terms, k domains and b blocks.

A label with leverage 1 moves its domain's column of the library along a direction u that no other
label sees, so the column returns that outcome. Along u, a file has the blend in place of the
column. One column would follow from the blend and the others, so at least two are replaced. What
else would give the gap back is left out: the distances, and the weights of the level and the draws.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._doubts import announce, doubt, listing, note
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.estimators.mixture import Mixture
from guardstats.exceptions import FailedSiteWarning, InputError
from guardstats.inference.laws import Fab
from guardstats.inference.record import Record, Saved, SavedSites
from guardstats.models.geometry import NEGLIGIBLE, involved_terms

# A blend that takes this share of a direction from one column is that column, for any reader.
_NEARLY_ALL = 0.99
# A sites' table has the estimate and two borrowed limits first. The rest comes from the own fit.
_FIRST_OWN_COLUMN = 3
_LEFT_OUT = (
    "The file has no fit for {}, since one label alone determines a coefficient there, and it "
    "would give that person's outcome back. Merge the rare level, or use the typical site."
)
_NO_CAUSE = "The cause is not saved, since it can quote the data."


def terms_along(recipe: Recipe, root: Array, directions: Array) -> list[str]:
    """Name the coefficients that move along some whitened `directions`, (p, r)."""
    involved = involved_terms(root, directions / np.linalg.norm(directions, axis=0))
    return [recipe.names[j] for j in involved]


def exposure_error(terms: list[str], where: str) -> InputError:
    """Refuse to save coefficients that give one label back."""
    return InputError(
        f"One label alone determines {listing(terms)} in {where}, so a file would give that "
        "person's outcome back. Merge the rare level with another, drop the term, or leave that "
        "row out; then fit again."
    )


def withheld(saved: Saved) -> Saved:
    """Give what may be written of one fit."""
    record = _withheld(saved.record)
    if (companion := record.companion) is not None:
        record = replace(record, companion=replace(companion, record=_withheld(companion.record)))
    return replace(saved, record=record)


def withheld_sites(saved: SavedSites) -> SavedSites:
    """Give what may be written of many. A site's own average holds each of its labels."""
    kept, refused = {}, {}
    for i, fit in enumerate(saved.fits):
        try:
            kept[i] = withheld(fit)
        except InputError as error:
            refused[fit.record.evidence.labels[0]] = error
    if not kept:
        raise refused.popitem()[1]
    announce(
        doubt(FailedSiteWarning, [listing(refused, len(refused))] if refused else [], _LEFT_OUT)
    )
    hidden = np.c_[[saved.fits[i].record.own is not fit.record.own for i, fit in kept.items()]]

    def blanked(table: Array) -> Array:
        is_own = np.arange(table.shape[1]) >= _FIRST_OWN_COLUMN
        return np.where(hidden & is_own, np.nan, table[list(kept)])

    failed = tuple((site, _NO_CAUSE) for site in (*dict(saved.failed), *refused))
    system = saved.system and replace(saved.system, ratios=blanked(saved.system.ratios))
    changed: dict[str, Any] = {"averages": blanked(saved.averages), "system": system}
    return replace(saved, fits=tuple(kept.values()), failed=failed, **changed)


def _withheld(record: Record) -> Record:
    root = record.observed.root
    of_own, of_sources = list[Array](), list[Array]()
    for domain, lone in enumerate(record.evidence.lone):
        for direction in (root @ lone).T:
            direction = direction / np.linalg.norm(direction)
            # After the columns come the pool's members, of which no one is a column.
            is_column = domain < len(record.observed.ranks)
            if domain and is_column:
                direction -= record.observed.unborrowed[domain] @ direction
            if (length := np.linalg.norm(direction)) > NEGLIGIBLE:
                needs_own = is_column and _needs_own(record, domain, direction / length)
                (of_own if needs_own else of_sources).append(direction[:, None] / length)
    if not (of_own or of_sources):
        return record
    if of_own:
        # There the own fit was put at its labels' mean level, which holds this one too.
        of_own.append(record.own.unidentified)
        record = _without_own(record, linalg.orth(np.hstack(of_own), NEGLIGIBLE))
    return _without_sources(record, linalg.orth(np.hstack(of_own + of_sources), NEGLIGIBLE))


def _needs_own(record: Record, domain: int, direction: Array) -> bool:
    """Say if the target's column must go too, along the unit `direction` u of a lone label.

    It must if the label is the target's, or if the other sources lend nothing there. Column ℓ's
    part in u is Σ_b γ_bℓ uᵀP_b(I − Π_ℓ)u, and the target's is what the sources leave. Raise an
    error if the blend, or a piece of its interval, has all of u from that one column.
    """
    library, mixture = record.observed, record.mixture
    lent = direction - library.unborrowed[1:] @ direction
    lends = np.linalg.norm(lent, axis=1) ** 2 > 1 - _NEARLY_ALL
    by_block = mixture.projectors @ direction @ lent.T
    parts = (record.union.weights[..., 1:] * by_block).sum(axis=1)
    # Where the guide fills in the target's column, that column follows the sources that lend.
    filled = 0.0
    if mixture.guide is not None and lends.any():
        filled = float(np.sum((direction @ mixture.guide.filled) ** 2))
    rest, is_sole = 1 - parts.sum(axis=1), lends.sum() == 1
    shares = parts[:, domain - 1] + rest * filled * is_sole if domain else rest * (1 - filled)
    if shares[0] > _NEARLY_ALL or shares.max() > 1 - NEGLIGIBLE:
        labels, pool = record.evidence.labels, library.pool
        where = f"the fit for {listing(labels[:1])}"
        if domain:
            lenders = np.flatnonzero(pool.columns == domain) if pool else [domain]
            where += f", which borrows it from {listing(labels[k] for k in lenders)} alone"
        raise exposure_error(terms_along(record.recipe, library.root, direction[:, None]), where)
    return not domain or is_sole or parts[0, domain - 1] > _NEARLY_ALL * parts[0].sum() > 0


def _unknown(values: Array) -> Array:
    return np.full(np.shape(values), np.nan)


def _as_blend(record: Record, coefficients: Array, directions: Array) -> Array:
    """Give β + UUᵀ(β̂ − β), (…, p), for orthonormal `directions` U, (p, r)."""
    return coefficients + (record.coefficients - coefficients) @ directions @ directions.T


def _without_own(record: Record, directions: Array) -> Record:
    """Make the own fit unidentified along some orthonormal `directions`, (p, r)."""
    center, exact = _as_blend(record, record.own.center, directions), record.exact
    own = replace(record.own, center=center, unidentified=directions)
    if isinstance(exact, Fab):
        mean = _as_blend(record, exact.forecast.mean, directions)
        exact = Fab(replace(exact.forecast, mean=mean))
    checks, unknown = record.checks, np.where(own.estimable(record.axes), 0.0, np.nan)
    z, pvalues = checks.conflict_z + unknown, checks.conflict_pvalues + unknown

    # The guide's steps start from the labels' fit. They are taken here, and then forgotten.
    completed, observed, mixture = record.library, record.observed, record.mixture
    if mixture.guide is not None:
        none = np.zeros_like(center)
        mixture = replace(mixture, guide=replace(mixture.guide, mean=none, step=none, refit=none))
    if (gain := observed.surrogates) is not None:
        gain = replace(gain, step=gain.step - directions @ directions.T @ gain.step)
    observed = replace(
        observed,
        target=_as_blend(record, completed.target, directions),
        offsets=completed.offsets - directions @ directions.T @ completed.offsets,
        labels=replace(observed.labels, score=_unknown(center)),
        surrogates=gain,
    )
    checks = replace(checks, conflict_z=z, conflict_pvalues=pvalues)
    return replace(record, own=own, exact=exact, checks=checks, observed=observed, mixture=mixture)


def _without_sources(record: Record, directions: Array) -> Record:
    """Put the blend in each source's column along `directions`, and drop what measures the gaps."""
    observed, evidence, checks = record.observed, record.evidence, record.checks
    columns = _as_blend(record, observed.target + observed.offsets.T[1:], directions)
    offsets = np.pad((columns - observed.target).T, ((0, 0), (1, 0)))
    draws = replace(observed.draws, distance=_unknown(observed.draws.distance), common_shift=None)
    pool = observed.pool and replace(observed.pool, table=(), index=0 * observed.pool.index - 1)
    terms = terms_along(record.recipe, observed.root, directions)
    doubts = evidence.doubts + note(
        [listing(terms)],
        "One label alone determines {} in some domain. The file left out whatever would give that "
        "outcome back: fit again to see the missing numbers.",
    )
    checks = replace(
        checks,
        distance=_unknown(checks.distance),
        hull_distance=np.nan,
        moves=np.where(np.isin(record.recipe.names, terms), np.nan, checks.moves),
    )
    return replace(
        record,
        observed=replace(observed, offsets=offsets, draws=draws, pool=pool),
        evidence=replace(evidence, lone=(), withheld=tuple(terms), doubts=doubts),
        guide=None,
        mixture=_slopes_only(record.mixture),
        union=replace(record.union, weights=_unknown(record.union.weights)),
        checks=checks,
    )


def _slopes_only(mixture: Mixture) -> Mixture:
    """Keep the last block's weights. Those of a second would give a second equation in the gaps."""
    blocks = []
    for block in mixture.blocks:
        path = replace(block.path, radii=_unknown(block.path.radii), cp=_unknown(block.path.cp))
        if block is not mixture.blocks[-1]:
            block = replace(block, weights=_unknown(block.weights))
            path = replace(path, weights=_unknown(path.weights))
        blocks.append(replace(block, radius=np.nan, path=path))
    return replace(mixture, blocks=tuple(blocks))
