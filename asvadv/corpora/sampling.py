"""Choosing among speakers, utterances and trials in ways that repeat exactly."""

import zlib
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest
from typing import TypeVar

from asvadv.errors import AsvadvError

_Item = TypeVar("_Item")


def seed_for(seed: int, name: str) -> int:
    """A seed that depends on the run's seed and on one name alone."""
    return zlib.crc32(f"{seed} {name}".encode())


def shuffled(names: Iterable[str], seed: int) -> list[str]:
    """In an order that the seed fixes, and that more names would not change."""
    return sorted(names, key=lambda name: (seed_for(seed, name), name))


def spread(items: Sequence[_Item], most: int | None) -> list[_Item]:
    """At most so many of the items, evenly apart."""
    count = len(items) if most is None else min(most, len(items))
    return [items[number * len(items) // count] for number in range(count)]


def batched(items: Sequence[_Item], size: int) -> list[Sequence[_Item]]:
    if size < 1:
        raise AsvadvError(f"the batch size must be 1 or more, not {size}")
    return [items[start : start + size] for start in range(0, len(items), size)]


def in_turn(groups: Iterable[Sequence[_Item]]) -> list[_Item]:
    """The first of each group, then the second of each, and so on."""
    return [item for item in chain(*zip_longest(*groups)) if item is not None]


def check_share(share: float) -> None:
    if not 0 < share < 1:
        raise AsvadvError(f"the share to hold out must lie between 0 and 1, not {share}")
