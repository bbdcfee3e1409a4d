"""Finding columns by the names that people type."""

import unicodedata
from collections.abc import Callable, Sequence
from functools import cache

from knoop_torch.runtime.messages import listing, suggestion


def folded(name: str) -> str:
    """Return the name without its case, padding or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def unmarked(name: str) -> str:
    """Return the name `folded`, and without the # that may stand before a header."""
    return (plain := folded(name)).lstrip("# ") or plain


def find_columns(
    wanted: Sequence[str], names: Sequence[str], repeats: Sequence[int] | None = None
) -> list[int]:
    """Return the position of each wanted name: as it is spelled, `folded`, or else `unmarked`.

    `repeats` says which of several columns of one name is meant. Without it they are an error.
    """

    @cache
    def places(key: Callable[[str], str]) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for at, name in enumerate(names):
            found.setdefault(key(name), []).append(at)
        return found

    positions = []
    for index, name in enumerate(wanted):
        matches = (places(key).get(key(name)) for key in (str, folded, unmarked))
        found, repeat = next(filter(None, matches), []), repeats[index] if repeats else 0
        if len(found) <= repeat:
            hint = suggestion(name, names) or f" The columns are {listing(names)}."
            raise ValueError(f"The table has no column {name!r}.{hint}")
        if len(found) > 1 and repeats is None:
            raise ValueError(
                f"The table has {len(found)} columns named {name!r}. Rename all but one."
            )
        positions.append(found[repeat])
    return positions


def positions(option: str, entries: Sequence[int | str], names: Sequence[str]) -> list[int]:
    """Return the columns that an option lists by name or position. Negative ones count back."""
    width = len(names)
    for entry in entries:
        if not isinstance(entry, str) and not -width <= entry < width:
            raise ValueError(
                f"{option} has the position {entry}, but X has {width:,} columns, counted from 0. "
                "Pass a column's name as text."
            )
    named = iter(find_columns([entry for entry in entries if isinstance(entry, str)], names))
    return [next(named) if isinstance(entry, str) else entry % width for entry in entries]


def listed_names(entries: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Split the entries at commas, unless they name a column as they are."""
    known = set(map(folded, columns)) if entries else set()
    return [part for n in entries for part in ([n] if folded(n) in known else n.split(","))]
