"""A site's coefficients and their covariance, checked and matched to the model's by name."""

import ast
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn, as_fitted
from guardstats.design.formula.coding import TermColumns
from guardstats.design.formula.evaluation import Factor, evaluate
from guardstats.design.formula.recipe import BASELINE, Recipe
from guardstats.design.formula.syntax import parse
from guardstats.exceptions import InputError

# Rounding in a text file can leave a correlation matrix this far from symmetric or definite.
_ROUNDING = 1e-6
# Beyond this, sums of squares overflow.
_LARGEST = 1e100
_SHOWN = 6
_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*")
_STEP = re.compile(rf"{BASELINE}\[\d+\]")
EVERY_LEVEL = (
    "A site that lacks a level must still declare all of the model's, in the same order, with "
    "pd.Categorical(column, categories=[...]) or C(column, levels=[...])."
)


@dataclass(frozen=True)
class Table:
    """Coefficients in the order of their names. `sent` gives each name its position as sent."""

    sent: dict[str, int]
    params: Array
    covariance: Array
    findings: list[str]


def is_pair(given: Any) -> bool:
    """Say whether a source is given as (params, covariance)."""
    return isinstance(given, tuple | list) and len(given) == 2


def _as_pandas(table: Any) -> Any:
    """Undo ``to_dict``, or ``to_json`` and ``json.loads``. Anything else is left as it is."""
    if isinstance(table, Mapping) and {"index", "data"} <= table.keys():
        return pd.DataFrame(table["data"], table["index"], table.get("columns"))
    if isinstance(table, Mapping) and {"schema", "data"} <= table.keys():
        return pd.DataFrame(table["data"])
    if isinstance(table, Mapping):
        nested = all(isinstance(v, Mapping | pd.Series | list | tuple) for v in table.values())
        return pd.DataFrame(dict(table)) if nested else pd.Series(table)
    if isinstance(table, list | tuple) and table:
        if all(isinstance(row, Mapping) for row in table):
            return pd.DataFrame(table)
        if all(isinstance(row, list | tuple) and row and isinstance(row[0], str) for row in table):
            return pd.DataFrame(table)
    return table


def _frame_of(table: Any, what: str) -> pd.DataFrame:
    """Accept pandas as it was written, or as ``read_csv`` or ``json.loads`` returns it."""
    try:
        table = _as_pandas(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"its {what} cannot be read as a table ({error}).") from None
    if not isinstance(table, pd.Series | pd.DataFrame):
        advice = " Read JSON with json.loads first." if isinstance(table, str) else ""
        raise InputError(
            f"its {what} must be labelled by term, as pandas or a dict; got "
            f"{type(table).__name__}.{advice}"
        )
    frame = pd.DataFrame(table)
    if (
        isinstance(frame.index, pd.RangeIndex)
        and frame.shape[1] > 1
        and frame.dtypes.iloc[0].kind == "O"
    ):
        frame = frame.set_index(frame.columns[0])
    elif isinstance(frame.index, pd.RangeIndex) and what == "covariance" and _is_square(frame):
        frame = frame.set_axis(frame.columns)
    return frame.rename(index=str, columns=str)


def _is_square(table: Any) -> bool:
    shape = np.shape(np.array(table, dtype=object))
    return len(shape) == 2 and shape[0] == shape[1]


def _numbers(frame: pd.DataFrame, what: str, terms: tuple[str, ...]) -> pd.DataFrame:
    """Keep the coefficients' rows and columns, and require finite numbers there."""
    # A mixed model lists the variances of its random effects beside the coefficients.
    random = [n for n in frame.index if n.endswith((" Var", " Cov")) and n not in terms]
    # Another site's steps are on its own clock, so they say nothing of ours.
    steps = [n for n in frame.index if _STEP.fullmatch(n) and _STEP.fullmatch(terms[0])]
    frame = frame.drop(index=random + steps, columns=random + steps, errors="ignore")
    try:
        frame = frame.astype(float)
    except (TypeError, ValueError) as error:
        if any(_DECIMAL_COMMA.fullmatch(str(cell)) for cell in frame.to_numpy().flat):
            raise InputError(
                f"its {what} is written with decimal commas. Read it with decimal=','."
            ) from None
        raise InputError(
            f"its {what} must hold numbers ({error}). Read it with index_col=0."
        ) from None
    if frame.empty or any(re.search(r";-?\d", name) for name in frame.index):
        raise InputError(
            f"its {what} has no column of numbers. Read it with the file's own separator and "
            "decimal mark, as in sep=';', decimal=','."
        )
    if not frame.index.is_unique:
        raise InputError(f"its {what} names a term twice. Send each once.")
    if (odd := ~np.isfinite(frame.to_numpy()).all(axis=1)).any():
        raise InputError(
            f"its {what} has a missing or infinite value, such as NaN, for "
            f"{listing(frame.index[odd], _SHOWN)}. Refit it without any term that it could not "
            "estimate. With groups=, PHReg gives NaN if a row is at risk at no event, as when it "
            "is censored before the first: leave such rows out, which changes no estimate."
        )
    if (np.abs(frame.to_numpy()) > _LARGEST).any():
        raise InputError(
            f"its {what} has values beyond {_LARGEST:g}. Send them as fitted, not exponentiated."
        )
    return frame


def read_table(params: Any, covariance: Any, terms: tuple[str, ...]) -> Table:
    """Give the coefficients and their covariance in one order. `terms` are the model's names."""
    as_sent, findings = _frame_of(params, "params"), []
    column = _numbers(as_sent, "params", terms)
    if column.shape[1] != 1:
        raise InputError(f"its params must be one column; got {listing(column.columns, _SHOWN)}.")
    is_bare = isinstance(covariance, np.ndarray | list | tuple)
    if is_bare and _is_square(covariance) and len(covariance) == len(as_sent):
        covariance = pd.DataFrame(covariance, as_sent.index, as_sent.index)
        # Some writers of JSON sort the keys of params, and would leave a bare matrix as it was.
        if list(column.index) != [name for name in terms if name in column.index]:
            findings.append(
                "the covariance has no names, and is taken to be in the order of params, which is "
                "not the model's: send it with its names, as cov_params().to_dict() does"
            )
    elif is_bare and all(map(np.isscalar, covariance)):
        covariance = pd.Series(covariance)
    matrix = _numbers(_frame_of(covariance, "covariance"), "covariance", terms)
    if matrix.shape[1] == 1 and len(matrix) > 1:
        raise InputError(
            "its covariance is one column, like standard errors. Those leave out how the "
            "coefficients are correlated, on which the error of every prediction depends. Send "
            "the whole matrix: cov_params(), or vcov() in R."
        )
    # The draws must not depend on the order in which the terms were sent.
    names = sorted(column.index)
    if not names == sorted(matrix.index) == sorted(matrix.columns):
        every = [set(names), set(matrix.index), set(matrix.columns)]
        odd = sorted(set.union(*every) - set.intersection(*every), key=str)
        raise InputError(
            "its params and the rows and columns of its covariance must name the same terms, once "
            f"each; they differ in {listing(odd, _SHOWN) or 'a repeated name'}. Send both whole."
        )
    sent = dict(zip(names, column.index.get_indexer(names).tolist(), strict=True))
    values, matrix = column.loc[names].iloc[:, 0].to_numpy(), matrix.loc[names, names]
    return Table(sent, values, matrix.to_numpy(), findings + _lost_digits(matrix))


def _lost_digits(covariance: pd.DataFrame) -> list[str]:
    """Describe variances of which the ten decimals of ``to_json`` have left under four digits."""
    values = covariance.to_numpy()
    nine, ten = (np.allclose(values, values.round(d), rtol=1e-14, atol=0) for d in (9, 10))
    correlated = (values != np.diag(np.diag(values))).any(axis=1)
    short = correlated & (np.diag(values) < 1e-7)
    if nine or not ten or not short.any():
        return []
    return [
        f"the covariance is rounded to ten decimals, which leaves too few digits for "
        f"{listing(covariance.index[short], _SHOWN)}: send json.dumps(cov_params().to_dict()), "
        "since to_json() rounds"
    ]


def covariance_root(values: Array, rounding: float = _ROUNDING) -> Array:
    """Give rows whose cross-product is a covariance, or refuse a matrix that is none."""
    scale = np.sqrt(np.where(np.diag(values) == 0, 1.0, np.abs(np.diag(values))))
    correlation = values / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > rounding:
        raise InputError("its covariance is not symmetric. Send cov_params() whole.")
    sizes, directions = np.linalg.eigh((correlation + correlation.T) / 2)
    if sizes[0] < -rounding or not values.any():
        raise InputError(
            "its covariance is zero, or not positive semi-definite. Send cov_params() with all "
            "its digits."
        )
    return (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T * scale


def match_terms(recipe: Recipe, names: list[str]) -> list[int]:
    """Give the model's column for each of a site's names. A term is there whole, or not at all."""
    terms, own = recipe.term_columns(), list(recipe.names)
    given = {term: [own[j] in names for j in columns] for term, columns in terms.items()}
    constant = [name for name in own if name in ("Intercept", "const")]
    partial = [term for term, has in given.items() if any(has) != all(has)]
    wanted = [name for name in own if not _STEP.fullmatch(name)]
    foreign, lacking = [n for n in names if n not in own], [n for n in wanted if n not in names]
    if foreign:
        # Long lists are cut to the names that differ.
        short = max(len(names), len(wanted)) <= _SHOWN
        theirs, ours = (names, wanted) if short else (foreign, lacking or wanted)
        verb = "are" if short else "include"
        raise InputError(
            f"its coefficients {verb} {listing(theirs, _SHOWN)}, and the model's {verb} "
            f"{listing(ours, _SHOWN)}. Rename them, or fit it with the model's terms, levels and "
            "reference levels."
        )
    if not set(constant) <= set(names):
        raise InputError(f"it lacks {listing(constant)}. It may lack terms, but not the intercept.")
    if partial:
        levels = [own[j] for term in partial for j in terms[term] if own[j] in lacking]
        raise InputError(
            f"it lacks {listing(levels, _SHOWN)}, but has other levels of that term. {EVERY_LEVEL} "
            "Do not fill in zeros: if it is the reference level that the site lacks, its other "
            "coefficients are measured from another one."
        )
    used = {i for part, j in _parts(recipe) if own[j] in names for i in part.factors}
    learned = [f.name for i, f in enumerate(recipe.factors) if i in used and not _is_fixed(f)]
    if learned:
        raise InputError(
            f"{listing(learned)} is learned from each site's own rows, so it means something else "
            "there. Use fixed numbers at every site, as in I(age - 50) or bs(age, knots=[40, 60], "
            "lower_bound=18, upper_bound=90); or pass the fitted model itself."
        )
    return [own.index(name) for name in names]


def level_findings(recipe: Recipe, names: list[str]) -> list[str]:
    """Describe categorical terms that a table lacks whole, as one does that saw a single level."""
    if _STEP.fullmatch(recipe.names[0]):
        # Slopes alone have no intercept to misread.
        return []
    absent = [
        recipe.factors[part.term[0]].name
        for part, j in _parts(recipe)
        if len(part.term) == 1 and part.contrasts[0] is not None and recipe.names[j] not in names
    ]
    if not absent:
        return []
    return [
        f"it has no coefficient for {listing(absent, _SHOWN)}, so its intercept is read as that of "
        "all levels together: if the site has only one, refit there with every level declared, "
        "by pd.Categorical or C(..., levels=[...])"
    ]


def resolution_findings(
    recipe: Recipe, columns: Mapping[str, CleanColumn], rows: Array
) -> list[str]:
    """Describe terms that change with the resolution of dates, which a table does not state."""
    other = dict(columns)
    for name, (unit, zone) in recipe.dates.items():
        moved = as_fitted(name, columns[name].values, "ms" if unit == "us" else "us", zone)
        other[name] = replace(columns[name], values=moved)

    def changes(factor: Factor) -> bool:
        try:
            old, new = (evaluate(factor, c, rows, recipe.namespace).data for c in (columns, other))
            return not np.allclose(old, new, atol=0)
        except InputError:
            # As when the ticks have left a spline's bounds.
            return True

    counted = [f.name for f in recipe.factors if set(f.columns) & set(recipe.dates) and changes(f)]
    if not counted:
        return []
    return [
        f"{listing(counted)} depends on the resolution of the dates, which a table does not state "
        "and pandas 3 has changed: count days at every site, with .dt.days"
    ]


def _parts(recipe: Recipe) -> Iterator[tuple[TermColumns, int]]:
    starts = itertools.accumulate((part.width for part in recipe.terms), initial=0)
    return zip(recipe.terms, starts, strict=False)


def _is_fixed(factor: Factor) -> bool:
    """Say whether a factor is the same function at every site."""
    fixed_splines = 0
    for node in ast.walk(parse(factor.code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("bs", "cr", "cc"):
            given = {keyword.arg: keyword.value for keyword in node.keywords}
            centred = (
                isinstance(given.get("constraints"), ast.Constant)
                and ast.unparse(given["constraints"]) != "None"
            )
            fixed_splines += {"knots", "lower_bound", "upper_bound"} <= given.keys() and not centred
    return factor.row_wise and len(factor.transforms) == fixed_splines
