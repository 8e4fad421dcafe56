"""Bringing the content of an older file up to the present format, a version at a time."""

from typing import Any

import numpy as np


def _from_1(content: dict[str, Any]) -> None:
    """Format 1 was linear, with one vector of weights."""
    record = content["record"]
    mixture, n_terms = record["mixture"], len(record["library"]["target"])
    record["family"] = "gaussian"
    block = mixture | {"projector": np.eye(n_terms)}
    record["mixture"] = {"tuning": mixture["tuning"], "blocks": (block,)}
    record["union"]["weights"] = record["union"]["weights"][:, None]


_STEPS = (_from_1,)


def migrate(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Apply every step from `version` on. The steps see plain values, never the classes."""
    for step in _STEPS[version - 1 :]:
        step(content)
    return content
