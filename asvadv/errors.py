"""The error that asvadv raises for input it cannot use."""

import difflib
from collections.abc import Iterable


class AsvadvError(ValueError):
    """Bad input or settings. The message names the place and the cause."""


def suggest(name: str, known: Iterable[str]) -> str:
    """End an error message with the known name nearest to a mistyped one."""
    names = [str(candidate) for candidate in known]
    nearest = difflib.get_close_matches(name, names, n=1)
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    return f"known: {some_of(names, 12)}"


def some_of(names: Iterable[str], most: int = 3) -> str:
    """List the first few names and count the rest."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return (", ".join(listed[:most]) or "none") + rest


def first_line(error: Exception) -> str:
    """What another library's error says, in one line."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
