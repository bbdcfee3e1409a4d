"""Finding columns by the names that people type."""

import unicodedata
from collections.abc import Sequence

from knoop_torch.runtime.messages import listing, suggestion


def folded(name: str) -> str:
    """Return the name without its case, padding or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_columns(
    wanted: Sequence[str], names: Sequence[str], repeats: Sequence[int] | None = None
) -> list[int]:
    """Return the position of each wanted name: as it is spelled, or else as it is `folded`.

    `repeats` says which of several columns of one name is meant. Without it they are an error.
    """
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        exact.setdefault(name, []).append(at)
        loose.setdefault(folded(name), []).append(at)
    positions = []
    for index, name in enumerate(wanted):
        found = exact.get(name) or loose.get(folded(name), [])
        repeat = repeats[index] if repeats else 0
        if len(found) <= repeat:
            hint = suggestion(name, names) or f" The columns are {listing(names)}."
            raise ValueError(f"The table has no column {name!r}.{hint}")
        if len(found) > 1 and repeats is None:
            raise ValueError(
                f"The table has {len(found)} columns named {name!r}. Rename all but one."
            )
        positions.append(found[repeat])
    return positions
