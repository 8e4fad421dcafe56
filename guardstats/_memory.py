"""Work that several fits share, kept under a key of all that it depends on."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

_Found = TypeVar("_Found")


def digest_of(*arrays: Any) -> bytes:
    """Give the SHA-256 of some arrays of numbers, with their shapes. Any may be None."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(b"-" if values is None else str(np.shape(values)).encode())
        digest.update(b"" if values is None else np.ascontiguousarray(values).tobytes())
    return digest.digest()


@dataclass(frozen=True)
class Memory:
    """Results by key. A key holds all that its result depends on, so a hit changes nothing."""

    found: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[dict[Hashable, Any]]]:
        # A worker may be asked for it while another of its threads adds a result.
        return Memory, (self.found.copy(),)

    def recall(self, key: Hashable, find: Callable[[], _Found]) -> _Found:
        """Give the result for a key, and `find` it if this is the first time."""
        if key not in self.found:
            self.found[key] = find()
        return self.found[key]
