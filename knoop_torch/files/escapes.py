"""Keeping text as text in a spreadsheet, in ways that the reader can undo."""

import re

_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@])")
# A signed number or a run of signs calls nothing, and either can be a class label.
_HARMLESS = re.compile(r"[-+](?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]+")
# XML cannot hold these characters, so a workbook spells them _x000B_, and such a spelling likewise.
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")
_SPELLED = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_")


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def unguarded(text: str) -> str:
    """Take that apostrophe off again."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def for_workbook(text: str) -> str:
    """Spell control characters as Excel does."""
    return _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def from_workbook(text: str) -> str:
    """Undo `for_workbook`."""
    return _SPELLED.sub(lambda found: chr(int(found[1], 16)), text) if "_x" in text else text
