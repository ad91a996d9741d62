"""Telling what the cells of a text table hold."""

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")
_NUMBER = re.compile(
    r"[-+\u2212]?((\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
_FLAGS = {1.0: "1", 0.0: "0", -1.0: "-1"}


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def as_float(cell: str) -> float:
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def flag_of(cell: str) -> str | None:
    """The plain form of a cell that is 1, 0 or -1, however it is written."""
    return _FLAGS.get(as_float(cell)) if is_number(cell) else None


def plain_name(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def sample(items: Sequence[_Item], most: int = 200) -> Sequence[_Item]:
    """Items from all over a sequence, to guess from."""
    return items[:: len(items) // most + 1]


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    some = sample(cells)
    return 2 * sum(bool(test(cell)) for cell in some) >= len(some)
