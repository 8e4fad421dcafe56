"""The kinds of value from which the schema is made. Each checks what it reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Sizes = dict[str, int]


class Plain:
    """A value of some Python types, which is stored as it is."""

    def __init__(self, *types: type) -> None:
        self.types = types

    def dump(self, value: Any) -> Any:
        """Give plain values for the file."""
        return value

    def load(self, data: Any, sizes: Sizes) -> Any:
        """Check plain values, and build what they stand for."""
        if not isinstance(data, self.types):
            raise TypeError(f"found {type(data).__name__} in place of {self.types[0].__name__}")
        return data


class Shaped(Plain):
    """An array with named axes. Axes of one name have one length throughout a file."""

    def __init__(self, axes: str) -> None:
        self.types, self.axes = (np.ndarray,), axes.split()

    def load(self, data: Any, sizes: Sizes) -> Any:
        shape = super().load(data, sizes).shape
        expected = tuple(map(sizes.setdefault, self.axes, shape))
        if shape != expected or len(shape) != len(self.axes):
            raise ValueError("its arrays do not fit together")
        return data


class Choice(Plain):
    """One of a few objects, stored by name; or else one of the kind `otherwise`."""

    def __init__(self, options: Mapping[str, Any], otherwise: Plain | None = None) -> None:
        self.options, self.otherwise = options, otherwise

    def dump(self, value: Any) -> Any:
        names = [name for name, option in self.options.items() if option == value]
        return self.otherwise.dump(value) if self.otherwise and not names else names[0]

    def load(self, data: Any, sizes: Sizes) -> Any:
        if self.otherwise and isinstance(data, dict):
            return self.otherwise.load(data, sizes)
        return self.options[data]


class Tagged(Plain):
    """An object of one of several classes, stored with a tag that says which."""

    def __init__(self, kinds: Mapping[str, "Struct"]) -> None:
        self.kinds = kinds

    def dump(self, value: Any) -> Any:
        tags = {kind.build: tag for tag, kind in self.kinds.items()}
        tag = next(tags[base] for base in type(value).__mro__ if base in tags)
        return {"tag": tag} | self.kinds[tag].dump(value)

    def load(self, data: Any, sizes: Sizes) -> Any:
        return self.kinds[data["tag"]].load(data, sizes)


class Maybe(Plain):
    """A value, or None."""

    def __init__(self, kind: Plain) -> None:
        self.kind = kind

    def dump(self, value: Any) -> Any:
        return None if value is None else self.kind.dump(value)

    def load(self, data: Any, sizes: Sizes) -> Any:
        return None if data is None else self.kind.load(data, sizes)


class Scoped(Maybe):
    """A value, or None, whose axes have lengths of their own."""

    def load(self, data: Any, sizes: Sizes) -> Any:
        return super().load(data, {})


class Many(Plain):
    """A tuple, or a dict by name, of values of one kind."""

    def __init__(self, kind: Plain, container: type = tuple) -> None:
        self.kind, self.types = kind, (container,)

    def dump(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self.kind.dump(item) for name, item in value.items()}
        return tuple(map(self.kind.dump, value))

    def load(self, data: Any, sizes: Sizes) -> Any:
        if isinstance(super().load(data, sizes), dict):
            return {name: self.kind.load(item, sizes) for name, item in data.items()}
        return tuple(self.kind.load(item, sizes) for item in data)


class Struct(Plain):
    """An object, from its keys by kind. "key=attribute" is for an attribute of another name."""

    def __init__(self, build: type, kinds: Mapping[str, Plain]) -> None:
        keys = ((key.split("="), kind) for keys, kind in kinds.items() for key in keys.split())
        self.build, self.keys = build, [(names[0], names[-1], kind) for names, kind in keys]

    def dump(self, value: Any) -> Any:
        return {key: kind.dump(getattr(value, name)) for key, name, kind in self.keys}

    def load(self, data: Any, sizes: Sizes) -> Any:
        return self.build(**{name: kind.load(data[key], sizes) for key, name, kind in self.keys})
