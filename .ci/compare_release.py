"""Hold this tree to the last release: the same numbers, and every file that it saved opens whole.

Usage: ``python .ci/compare_release.py [folder]``. A folder keeps the release's numbers for the
next run. The tables are those of ``release_tables.py``.
"""

import hashlib
import pickle
import sys
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import release_tables

from benchmarks.release import RELEASE, under_release

# The results that were wrong in the release: a pattern of keys, as in a shell, and the reason.
# Only these may move, and each pattern must match a table that does.
CORRECTED: dict[str, str] = {
    "surrogates, * / validation, cross-validated*": "a fold's fit saw its surrogates",
    "backtest / surrogates / scores": "a split's fit saw the hidden rows' surrogates",
    "times, entry, * / validation, *": "late entrants' mean risk was set against everyone's",
    "times, * / margins, *": "a risk difference lacked the noise of the baseline's clock",
    "times, plain, pooled / fit / average, own rows*": "a pooled average risk kept Firth's pull",
}


def movement(before, after):
    """Say how far a table moved, or give None. The tree may add columns, and rows."""
    if after is None:
        return "it is gone"
    if before.index.is_unique and before.index.isin(after.index).all():
        after = after[after.index.isin(before.index)]
    if not before.index.equals(after.index) or not before.columns.isin(after.columns).all():
        return "its rows or columns differ"
    numeric = before.select_dtypes("number").columns
    others = before.columns.difference(numeric, sort=False)
    if changed := [name for name in others if not before[name].equals(after[name])]:
        return f"the values of {changed} differ"
    old, new = (table[numeric].to_numpy(float, na_value=np.nan) for table in (before, after))
    moved = ~np.isclose(new, old, rtol=1e-9, atol=1e-11, equal_nan=True)
    if not moved.any():
        return None
    with np.errstate(all="ignore"):
        scale = np.abs(np.nan_to_num(old, posinf=0, neginf=0)).max(axis=0)
        shares = np.where(moved, np.nan_to_num(np.abs(new - old) / scale, nan=np.inf), -1)
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    return (
        f"{moved.sum()} of {moved.size} numbers, most at [{before.index[row]}, {numeric[column]}]: "
        f"{old[row, column]:.6g} to {new[row, column]:.6g} "
        f"({new[row, column] - old[row, column]:+.2g})"
    )


def judge(released, now, corrected):
    """Give the lines that list the corrected tables, and those that list the failures."""
    moved = {key: how for key in released if (how := movement(released[key], now.get(key)))}
    allowed, failures, unexplained = [], [], dict(moved)
    for pattern, reason in corrected.items():
        keys = [key for key in moved if key in now and fnmatchcase(key, pattern)]
        if keys:
            allowed += [f"Corrected: {reason}", *(f"  {key}: {moved[key]}" for key in keys)]
        else:
            failures.append(f"No table that matches {pattern!r} moves. Take it out of CORRECTED.")
        for key in keys:
            unexplained.pop(key, None)
    if unexplained:
        failures.append(f"{len(unexplained)} tables differ from release {RELEASE}:")
        failures += [f"  {key}: {how}" for key, how in unexplained.items()]
    return allowed, failures


def main(folder):
    # A change to the tables is recorded afresh, beside the earlier record.
    digest = hashlib.sha256(Path(release_tables.__file__).read_bytes()).hexdigest()[:12]
    folder = folder / f"{RELEASE}-{digest}"
    record = folder / "numbers.pickle"
    if not record.exists():
        folder.mkdir(parents=True, exist_ok=True)
        tables = under_release(release_tables.__file__, "everything", folder, True)
        record.write_bytes(pickle.dumps(tables))
    released = pickle.loads(record.read_bytes())
    allowed, failures = judge(released, release_tables.everything(folder, save=False), CORRECTED)
    for line in allowed:
        print(line)
    if failures:
        sys.exit("\n".join(failures))
    but = ", but for those corrected" if allowed else ""
    print(f"{len(released)} tables agree with release {RELEASE}{but}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve())
