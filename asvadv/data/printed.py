"""Cells as Python prints them, such as ``tensor([0.5, 1.5])``, ``b'id'`` and ``('id',)``."""

import re
from collections.abc import Sequence
from functools import cache

# Stand-ins that keep a cell's values together while its line is split into fields.
_NEXT_VALUE, _SPACE = "\x01", "\x02"
_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|nan|inf)|True|False"
_STRING = r"b?'[^'\n]{0,4096}'"
_TYPE = r"(?:tensor|[aA]rray|tf\.Tensor|np\.\w{1,20}|(?:Posix|Windows)?Path)\("
_KEYWORD = r", ?[a-z_]{1,20}=(?:<\w{1,80}>|'[^'\n]{0,40}'|\([\d, ]{0,40}\)|[\w.]{1,40})"
_OPEN = rf"(?:(?:{_TYPE}|[\[(]) *)"
_CLOSE = rf"(?:(?:{_KEYWORD}){{0,4}},? *[\])])"
_VALUE = rf"(?:{_NUMBER}|{_STRING})"
_PRINTED = (
    # Spreadsheets write a negative number in round brackets, so those alone are no wrapping.
    rf"(?!\([\d.]+\)){_OPEN}{{1,5}}({_VALUE})"
    rf"((?:{_CLOSE}{{0,5}}[, ]+{_OPEN}{{0,5}}{_VALUE}){{0,63}}){_CLOSE}{{1,5}}|({_STRING})"
)
_VALUES = re.compile(rf"{_KEYWORD}|{_TYPE}|({_VALUE})")


def unwrap(text: str, delimiters: str | None) -> str:
    """Leave only the values of each cell that Python printed. ``spread`` must follow.

    Cells are parted by any of the ``delimiters``, or by white space if that is None.
    """
    if "(" in text or "[" in text or "'" in text:
        return _whole_cell(delimiters or " \t").sub(_bare_values, text)
    return text


def needs_spreading(text: str) -> bool:
    return _NEXT_VALUE in text or _SPACE in text


def spread(row: Sequence[str]) -> list[str]:
    """Give each value of an unwrapped row a cell of its own."""
    return _NEXT_VALUE.join(row).replace(_SPACE, " ").split(_NEXT_VALUE)


def spread_header(header: Sequence[str], row: Sequence[str]) -> list[str]:
    """Headings for ``spread(row)``: ``score[0]`` and ``score[1]`` above a cell of two values."""
    counts = (cell.count(_NEXT_VALUE) + 1 for cell in row)
    return [
        f"{heading}[{place}]" if count > 1 else heading
        for heading, count in zip(header, counts, strict=True)
        for place in range(count)
    ]


@cache
def _whole_cell(delimiters: str) -> re.Pattern[str]:
    """Brackets within a cell, as in ``take [2].wav``, are part of a name."""
    edge = rf'{re.escape(delimiters)}\n"'
    return re.compile(rf"(?:(?<![^{edge}])|(?<=[{edge}] ))(?:{_PRINTED})(?=:? *(?:[{edge}]|\Z))")


def _bare_values(match: re.Match[str]) -> str:
    first = _bare(match[1] or match[3])
    if not match[2]:
        return first
    others = (_bare(value) for value in _VALUES.findall(match[2]) if value)
    return _NEXT_VALUE.join([first, *others])


def _bare(value: str) -> str:
    if value[-1] != "'":
        return value
    return value[value.index("'") + 1 : -1].replace("\\\\", "\\").replace(" ", _SPACE)
