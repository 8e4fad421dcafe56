"""The saved file: an uncompressed zip of one JSON document and numbered .npy arrays."""

import io
import json
import math
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from guardstats._files import replacing
from guardstats._typing import Array
from guardstats.exceptions import FileFormatError
from guardstats.inference.estimands import ESTIMANDS
from guardstats.record import Record
from guardstats.storage.values import decode, encode

# The field names of Saved, and of every dataclass inside it, are the format. To change one,
# raise this number and make `read` convert the older documents.
FORMAT_VERSION = 1
_MAGIC = "guardstats results"
_DOCUMENT = "results.json"
_MAX_FILE_BYTES = 2**30
_MAX_DOCUMENT_BYTES = 2**25


@dataclass(frozen=True)
class Saved:
    """What a file holds. The covariance is stored because it comes from random draws."""

    record: Record
    covariance: Array
    data_sha256: str


def _pack(saved: Saved, stream: IO[bytes]) -> None:
    arrays: list[Array] = []
    content = encode(saved, arrays)
    document = {"format": _MAGIC, "version": FORMAT_VERSION, "n_arrays": len(arrays)}
    text = json.dumps(document | {"content": content}, allow_nan=False, indent=1)
    with zipfile.ZipFile(stream, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal results give equal bytes.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        for position, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{position}.npy"), "w") as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
    if stream.tell() > _MAX_FILE_BYTES or len(text) > _MAX_DOCUMENT_BYTES:
        raise FileFormatError("These results exceed the format's limit of 1 GiB. Lower n_draws.")


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write a file, atomically."""
    with replacing(path) as stream:
        _pack(saved, stream)


def read(path: str | os.PathLike[str]) -> Saved:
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


def _unpack(archive: zipfile.ZipFile, source: Path) -> Saved:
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
    saved = decode(Saved, document["content"], arrays)
    _check_shapes(saved)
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


def _check_shapes(saved: Saved) -> None:
    record = saved.record
    library, union, evidence = record.library, record.union, record.evidence
    p, k, m = len(record.recipe.names), len(evidence.labels), record.options.n_draws
    expected = [
        ((p, p), [saved.covariance, library.root, library.gram]),
        ((p,), [library.target]),
        ((p, k), [library.offsets]),
        ((k, p, k, p), [library.covariance]),
        ((k, k), [library.uncertainty]),
        ((m, k, k), [library.draws.uncertainty, library.draws.distance]),
        ((k,), [record.mixture.weights, library.ranks, *evidence.domains.values()]),
        ((m + 1,), [union.survival]),
        ((m + 1, k), [union.weights]),
        ((m + 1, p), [union.centers]),
        ((m + 1, p, p), [union.covariances]),
        ((k, len(evidence.balance.names)), [evidence.balance.before, evidence.balance.after]),
    ]
    fits = all(array.shape == shape for shape, group in expected for array in group)
    if not fits or sum(block.width for block in record.recipe.blocks) != p:
        raise ValueError("its arrays do not fit together")
    if record.estimand not in ESTIMANDS:
        raise ValueError(f"its estimand is {record.estimand!r}")
