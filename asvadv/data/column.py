"""A column of a text table, in little more memory than its text."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, groupby, islice
from typing import Any, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from asvadv.data.cells import sample

Hashes = NDArray[np.int64]
_BLOCK_ROWS = 4096


class Column(Sequence[str]):
    """Cells, none with a line end, kept as blocks of text with a line for each.

    A string object for each cell would take ten times the memory. Add all cells before
    reading any: what has been worked out from them is remembered.
    """

    def __init__(self, cells: Iterable[str] = ()) -> None:
        self._blocks: list[str] = []
        self._starts = [0]
        self._indexed: dict[int, list[str]] = {}
        self._samples: dict[range, list[str]] = {}
        remaining = iter(cells)
        while block := list(islice(remaining, _BLOCK_ROWS)):
            self.add_block(block)

    def add_block(self, cells: Sequence[str]) -> None:
        self._blocks.append("\n".join(cells))
        self._starts.append(self._starts[-1] + len(cells))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block.split("\n") for block in self._blocks)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            block = self._block_of(rows)
            if block not in self._indexed:
                self._indexed[block] = self._blocks[block].split("\n")
            return self._indexed[block][rows - self._starts[block]]
        if rows != sample(range(len(self))):
            return self.take(rows)
        if rows not in self._samples:
            self._samples[rows] = self.take(rows)
        return list(self._samples[rows])

    def take(self, rows: Iterable[int]) -> list[str]:
        """The cells of some rows, which should be in order."""
        taken: list[str] = []
        for block, inside in groupby(rows, self._block_of):
            cells, start = self._blocks[block].split("\n"), self._starts[block]
            taken += (cells[row - start] for row in inside)
        return taken

    def _block_of(self, row: int) -> int:
        return bisect_right(self._starts, row) - 1

    def has_text(self, *texts: str) -> bool:
        """Whether one of the texts occurs in any cell."""
        return any(text in block for block in self._blocks for text in texts)

    def has_word(self, word: str) -> bool:
        """Whether a cell is this word, in any letter case."""
        line = f"\n{word.lower()}\n"
        return any(line in f"\n{block.lower()}\n" for block in self._blocks)

    def to_array(self, convert: Callable[[str], Any], dtype: DTypeLike) -> NDArray[Any]:
        return np.fromiter(map(convert, self), dtype, len(self))

    def rewritten(self, rewrite: Callable[[str], str]) -> "Column":
        """The column with a function applied to each block, which must keep its lines."""
        column = Column()
        column._blocks, column._starts = list(map(rewrite, self._blocks)), self._starts
        return column

    @cached_property
    def words(self) -> frozenset[str]:
        """The distinct cells, for a column that has few."""
        return frozenset(self)

    @cached_property
    def hashes(self) -> Hashes:
        """64 bits for each cell, which stand for it within this process."""
        return self.to_array(hash, np.int64)

    @cached_property
    def distinct(self) -> int:
        some = sample(self)
        return len(self.words) if 1.25 * len(set(some)) < len(some) else count_distinct(self.hashes)


def count_distinct(hashes: Hashes) -> int:
    ordered = np.sort(hashes)
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + bool(len(hashes))


def joint_hashes(hashes: Iterable[Hashes]) -> Hashes:
    """One hash for each row of several columns. Their order matters."""
    joint, *others = hashes
    for other in others:
        joint = joint * 1_000_003 + other
    return joint


def places_in(listed: Hashes, wanted: Hashes) -> NDArray[np.intp]:
    """A place in ``listed``, which is not empty, for each wanted id; or -1."""
    order, wanted_order = np.argsort(listed), np.argsort(wanted)
    # A search in order is many times faster.
    places = np.searchsorted(listed[order], wanted[wanted_order])
    rows = np.empty_like(wanted_order)
    rows[wanted_order] = order.take(places, mode="clip")
    rows[listed[rows] != wanted] = -1
    return rows
