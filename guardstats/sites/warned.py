"""The warnings of many sites, once for each kind."""

from collections.abc import Iterable, Mapping
from typing import Any

from guardstats._doubts import Doubt, doubt, listing
from guardstats.design.limits import MAX_SOURCES
from guardstats.exceptions import FailedSiteWarning


def every_site(sites: Iterable[Any]) -> str:
    """List sites, none left out."""
    return listing(sites, MAX_SOURCES + 1)


def by_kind(of_sites: Mapping[Any, Iterable[Doubt]]) -> tuple[Doubt, ...]:
    """Name the sites that have each kind of warning, with the first one's messages."""
    kinds: dict[str, dict[Any, dict[str, None]]] = {}
    for site, doubts in of_sites.items():
        for found in (found for found in doubts if not found.is_note):
            kinds.setdefault(found.kind, {}).setdefault(site, {})[found.message] = None
    merged = []
    for kind, sites in kinds.items():
        (first, messages), *_ = sites.items()
        is_same = all(own == messages for own in sites.values())
        lead = (
            ":" if is_same else f". Each one's summary has its own message. At {listing([first])}:"
        )
        merged.append(Doubt(kind, f"At {every_site(sites)}{lead} {' '.join(messages)}"))
    return tuple(merged)


def failure_doubts(failed: Mapping[Any, str], what: str = "fitted") -> tuple[Doubt, ...]:
    """Name the sites that failed, with each cause once."""
    causes = [
        f"{every_site(site for site in failed if failed[site] == cause)}: {cause}"
        for cause in dict.fromkeys(failed.values())
    ]
    template = f"Some sites could not be {what}, and are left out. {{}}"
    return doubt(FailedSiteWarning, [" ".join(causes)] if causes else [], template)
