"""What a user may have meant by a name that is not there."""

import difflib
from collections.abc import Iterable


def suggest(name: str, known: Iterable[str]) -> str:
    """The cure for a name that is not among the known ones."""
    by_lower = {option.lower(): option for option in known}
    if name.lower() in by_lower:
        return f"letter case matters, so write `{by_lower[name.lower()]}`"
    if nearest := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"did you mean `{by_lower[nearest[0]]}`?"
    return f"use one of {', '.join(by_lower.values())}" if by_lower else "remove it"
