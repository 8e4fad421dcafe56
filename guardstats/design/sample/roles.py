"""The arguments that have a value for each row, and how other rows can give them again."""

from dataclasses import dataclass
from typing import Any, Literal

OFFSETS = ("offset", "exposure")


@dataclass(frozen=True)
class Role:
    """How one such argument was given.

    `name` is the column or the expression, which new rows can be read by. Of mere "values" it is
    any name that they came with, and only labels them.
    """

    kind: Literal["column", "expression", "values"]
    name: Any = None

    @property
    def column(self) -> Any:
        """The column, or None if it was not one."""
        return self.name if self.kind == "column" else None

    @property
    def text(self) -> Any:
        """The column or the expression, or None for values."""
        return None if self.kind == "values" else self.name
