"""The saved file: a zip of one JSON document and numbered .npy arrays."""

import datetime
import io
import json
import math
import os
import zipfile
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from guardstats._files import replacing
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.estimators.library.library import Draws, Library
from guardstats.estimators.library.pool import PlainFit
from guardstats.exceptions import FileFormatError, InputError
from guardstats.files.migrations import migrate, with_checks
from guardstats.files.schema import COMPARATOR, FORMAT_VERSION, SAVED, SITES
from guardstats.files.withholding import withheld, withheld_sites
from guardstats.inference.record import Comparator, Record, Saved, SavedSites


def encode(value: Any, arrays: list[Array]) -> Any:
    """Give JSON data, appending each array to `arrays` and referring to it by position."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], arrays)}
    return _encode_scalar(value.item() if isinstance(value, np.generic) else value)


def _encode_scalar(value: Any) -> Any:
    match value:
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": pd.Timedelta(value).isoformat()}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case Decimal():
            return {"decimal": str(value)}
        case bytes():
            return {"bytes": value.hex()}
    raise InputError(
        f"{value!r} ({type(value).__name__}) cannot be saved. Use text, numbers or dates for "
        "domains and levels, and refit."
    )


_SCALARS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda pair: pd.Period(ordinal=pair[0], freq=pair[1]),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def decode(data: Any, arrays: list[Array]) -> Any:
    """Undo `encode`. Format 1 also has bare objects, all with several keys."""
    if isinstance(data, list):
        return tuple(decode(item, arrays) for item in data)
    if not isinstance(data, dict):
        return data
    tagged: dict[str, Any] = data if len(data) == 1 else {"dict": data}
    ((tag, content),) = tagged.items()
    if tag == "array":
        return arrays[content]
    if tag == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    if tag == "interval":
        return pd.Interval(*decode(content, arrays))
    return _SCALARS[tag](content)


Change = Callable[[Library], Library]


def _in_record(change: Change, record: Record) -> Record:
    if (companion := record.companion) is not None:
        companion = replace(companion, record=_in_record(change, companion.record))
    return replace(record, observed=change(record.observed), companion=companion)


def _in_every(change: Change, saved: SavedSites) -> SavedSites:
    fits = tuple(replace(fit, record=_in_record(change, fit.record)) for fit in saved.fits)
    return replace(saved, fits=fits)


def _lean(library: Library) -> Library:
    shape, none = library.covariance.shape, library.draws.distance[:0]
    upper = np.triu(library.covariance.reshape(shape[0] * shape[1], -1))
    draws = Draws(none, none, shifts=np.zeros((0, *shape[:2])))
    return replace(library, covariance=upper.reshape(shape), draws=draws)


def _mirrored(library: Library) -> Library:
    shape = library.covariance.shape
    upper = library.covariance.reshape(shape[0] * shape[1], -1)
    return replace(library, covariance=(upper + np.triu(upper, 1).T).reshape(shape))


def lean(saved: SavedSites) -> SavedSites:
    """Drop the draws, and zero each C below its diagonal, which compression then removes.

    The sites' pools share one table of the sources' fits.
    """
    table: dict[str, tuple[int, PlainFit]] = {}

    def indexed(library: Library) -> Library:
        if (pool := library.pool) is None or not pool.table:
            return library
        index = [table.setdefault(fit.key, (len(table), fit))[0] for fit in pool.fits]
        return replace(library, pool=replace(pool, table=(), index=np.array(index)))

    saved = _in_every(indexed, _in_every(_lean, saved))
    return replace(saved, table=tuple(fit for _, fit in table.values()))


def restored(saved: SavedSites) -> SavedSites:
    """Fill in each C again, and give each pool the table, unless its fits were withheld."""

    def with_table(library: Library) -> Library:
        if (pool := library.pool) is None or pool.index[0] < 0:
            return library
        return replace(library, pool=replace(pool, table=saved.table))

    return _in_every(with_table, _in_every(_mirrored, saved))


Content = Saved | SavedSites | Comparator

_MAGIC = "guardstats results"
_DOCUMENT = "results.json"
_MAX_FILE_BYTES = 2**30
_MAX_DOCUMENT_BYTES = 2**25


def _pack(saved: Content, stream: IO[bytes]) -> None:
    arrays: list[Array] = []
    if isinstance(saved, Saved):
        content, method = encode(SAVED.dump(withheld(saved)), arrays), zipfile.ZIP_STORED
    elif isinstance(saved, Comparator):
        content, method = encode(COMPARATOR.dump(saved), arrays), zipfile.ZIP_STORED
    else:
        content, method = (
            encode(SITES.dump(lean(withheld_sites(saved))), arrays),
            zipfile.ZIP_DEFLATED,
        )
    document = {"format": _MAGIC, "version": FORMAT_VERSION, "n_arrays": len(arrays)}
    text = json.dumps(document | {"content": content}, allow_nan=False, separators=(",", ":"))
    with zipfile.ZipFile(stream, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal results give equal bytes.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, method)
        for position, array in enumerate(arrays):
            about = zipfile.ZipInfo(f"{position}.npy")
            about.compress_type = method
            with archive.open(about, "w") as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
    size = max(stream.tell(), sum(member.file_size for member in archive.infolist()))
    if size > _MAX_FILE_BYTES or len(text) > _MAX_DOCUMENT_BYTES:
        advice = "Fit fewer targets at a time" if isinstance(saved, SavedSites) else "Lower n_draws"
        raise FileFormatError(f"These results exceed the format's limit of 1 GiB. {advice}.")


def write(path: str | os.PathLike[str], saved: Content) -> None:
    """Write a file, atomically."""
    with replacing(path) as stream:
        _pack(saved, stream)


def read(path: str | os.PathLike[str]) -> Content:
    """Read and check a file."""
    source = Path(path).expanduser()
    size = source.stat().st_size
    if size > _MAX_FILE_BYTES:
        raise FileFormatError(
            f"{source} has {size:,} bytes, too large for saved results (1 GiB at most). "
            "Check the path."
        )
    with open(source, "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _unpack(archive, source)
        except FileFormatError:
            raise
        except Exception as error:
            raise FileFormatError(
                f"{source} is not a guardstats results file, or is cut off or damaged "
                f"({type(error).__name__}: {error}). Copy it again, or save the results anew."
            ) from error


def _unpack(archive: zipfile.ZipFile, source: Path) -> Content:
    # The declared sizes bound what zipfile will inflate.
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > _MAX_FILE_BYTES or archive.getinfo(_DOCUMENT).file_size > _MAX_DOCUMENT_BYTES:
        raise FileFormatError(
            f"{source} unpacks to {unpacked:,} bytes, too large for saved results."
        )
    document = json.loads(_read_member(archive, _DOCUMENT))
    if document["format"] != _MAGIC or document["version"] < 1:
        raise ValueError("its header is of another format")
    if document["version"] > FORMAT_VERSION:
        raise FileFormatError(
            f"{source} has format version {document['version']}, from a newer guardstats; this "
            f"release reads up to {FORMAT_VERSION}. Upgrade guardstats."
        )
    arrays = [_read_array(_read_member(archive, f"{i}.npy")) for i in range(document["n_arrays"])]
    content = migrate(decode(document["content"], arrays), document["version"])
    if "comparator" in content:
        found = COMPARATOR.load(content, {})
        _check_sizes(found.recipe, found.coefficients, found.labels, found.weights)
        return found
    if "sites" not in content:
        return _checked(SAVED.load(content, {}), document["version"])
    many = restored(SITES.load(content, {}))
    if many.averages.shape != (len(many.fits) or -1, 11):
        raise ValueError("its averages do not fit its sites")
    return replace(many, fits=tuple(_checked(fit, document["version"]) for fit in many.fits))


def _check_sizes(recipe: Recipe, by_term: Array, labels: tuple[Any, ...], by_domain: Array) -> None:
    if not len(recipe.names) == len(by_term) == sum(b.width for b in recipe.terms):
        raise ValueError("its arrays do not fit its terms")
    if len(labels) != len(by_domain):
        raise ValueError("its arrays do not fit its domains")


def _checked(saved: Saved, version: int) -> Saved:
    record = saved.record
    columns = record.observed.pool.columns if record.observed.pool else record.observed.ranks
    _check_sizes(record.recipe, record.coefficients, record.evidence.labels, columns)
    if version < 5:
        return replace(saved, record=with_checks(saved.record))
    if saved.record.checks is None:
        raise ValueError("it has no diagnostics")
    return saved


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _read_array(content: bytes) -> Array:
    """Read a .npy, first making sure that its header asks for no more than is there."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "fiub"
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise ValueError("an array is not plain numbers of its stated size")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
