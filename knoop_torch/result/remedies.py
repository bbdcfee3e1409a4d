"""What to do about the warnings that only say what was done. All others name their remedy."""

_MEND_THE_FILE = "Check those lines, and mend the file if they were misread."
# Each is found by some of its words, since a stored result holds only its text.
_REMEDIES = {
    "with the column's mean": "If the mean is a poor stand-in, fill the cells before screening.",
    "with the mean of that slice": "If the mean is a poor stand-in, fill the values beforehand.",
    "without a target": "Check that those rows are meant to have none.",
    "is missing tells about y": "It may be selected for its gaps alone, so let a model see them.",
    "used a seeded sample": "Very weak effects may be missed. Another seed takes other rows.",
    "filled the selection up": "Do not report the added features as discoveries.",
    "could be tested and kept": "Lower top_k, or see which columns were not tested.",
    "mixes numbers with words": "If the words mark missing cells, blank them or pass --missing.",
    "would keep only": "More rows, or other features, are needed to predict y.",
    "They were replaced": _MEND_THE_FILE,
    "a quote without a partner": _MEND_THE_FILE,
    "taken as missing.": _MEND_THE_FILE,
    "of notes, totals or repeated": _MEND_THE_FILE,
}
_LEFT_OUT = "Turn dates or free text into numbers if they may matter."


def remedy_for(note: str) -> str:
    """Return what to add to a warning, which may be nothing."""
    if note.startswith("Screening left out") and "column" in note.partition(":")[0]:
        return _LEFT_OUT
    return " ".join(dict.fromkeys(remedy for words, remedy in _REMEDIES.items() if words in note))
