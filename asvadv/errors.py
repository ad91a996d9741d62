"""The error that asvadv raises for input it cannot use."""

import difflib
import re
from collections.abc import Iterable, Sequence


class AsvadvError(ValueError):
    """Bad input or settings. The message names the place and the cause."""


def suggest(name: str, known: Iterable[str]) -> str:
    """End an error message with the known name nearest to a mistyped one."""
    names = [str(candidate) for candidate in known]
    nearest = difflib.get_close_matches(name, names, n=1)
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    return f"known: {some_of(names, 12)}"


def all_of(parts: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def some_of(names: Iterable[str], most: int = 3) -> str:
    """List the first few names and count the rest."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return (", ".join(listed[:most]) or "none") + rest


def first_line(error: BaseException) -> str:
    """What another library's error says, in one line."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def cause_of(error: BaseException) -> str:
    """Another library's error in one line, for those whose first line is only a heading."""
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    # torch.load puts advice on loading the file unsafely around the cause.
    if refused := re.search(
        r"WeightsUnpickler error:\s*(.+?)(?: was not an allowed|$)", text, re.M
    ):
        return f"it holds more than weights, or is damaged ({refused[1]})"
    lines = [line.strip() for line in text.splitlines() if line.strip(" \t^~")]
    shown = [line[:300] + " ..." * (len(line) > 300) for line in lines[:6]]
    rest = f" (and {len(lines) - len(shown)} more lines)" if len(lines) > len(shown) else ""
    return " ".join(shown) + rest or type(error).__name__
