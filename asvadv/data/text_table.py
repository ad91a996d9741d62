"""Text tables with no fixed layout, as scripts and spreadsheets save them."""

import csv
import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from asvadv.data.cells import is_number, mostly, sample
from asvadv.data.column import Column
from asvadv.data.headers import MAX_LINES_ABOVE, Row, first_data_row, is_known_header
from asvadv.data.printed import needs_spreading, spread, spread_header, unwrap
from asvadv.errors import AsvadvError

# A spreadsheet's errors open with '#' too, but are no comments.
_HAS_CONTENT = re.compile(r"[ \t,;\xa0]*(?:[^ \t,;\xa0#]|#N/A|#NAME\?|#[A-Z/0]{3,5}!)")
_ANY_DELIMITER = " \t,;|"
_QUOTED_OR_WORD = re.compile(r'(?<!\S)"[^"]*"(?!\S)|\S+')
_QUOTED_WORD = re.compile(r'"[^"\s,;|]+"')
_SAMPLED_BLOCKS = 4
_SPECIAL = '"#,;\x01\x02'


@dataclass(frozen=True)
class _Layout:
    """``header_row`` is as the file has it, and ``header`` has a heading for each column."""

    delimiter: str | None
    width: int
    first_line: int
    header_row: Row
    header: Row


def read_text_table(
    path: Path, blocks: deque[str], warnings: list[str]
) -> tuple[list[Column], Sequence[int], Row]:
    """The columns, each row's line number, and the header. ``blocks`` are used up, to free them."""
    layout = _find_layout(path, blocks, warnings)
    columns, lines = [Column() for _ in range(layout.width)], array("I")
    first = 1
    while blocks:
        block = unwrap(blocks.popleft(), layout.delimiter)
        count = block.count("\n")
        numbers: Sequence[int] = range(first, first + count)
        cells = _plain_columns(block, count, layout) if first >= layout.first_line else None
        if cells is None:
            numbers, cells = _any_columns(block, first, layout, path)
        for column, more in zip(columns, cells, strict=False):
            column.add_block(more)
        lines.extend(numbers)
        first += count
    if not lines:
        raise AsvadvError(f"{path}: has a header, but no rows")
    while len(columns) > 1 and not any(columns[-1]):  # as spreadsheets pad lines
        columns.pop()
    return columns, lines, layout.header


def _plain_columns(block: str, count: int, layout: _Layout) -> Sequence[Sequence[str]] | None:
    """The columns of ``count`` lines of bare words, split all at once; None for any other block."""
    width, delimiter = layout.width, layout.delimiter
    if '"' in block and 2 * len(_QUOTED_WORD.findall(block)) == block.count('"'):
        block = block.replace('"', "")
    if delimiter:
        block = block.replace(delimiter + " ", delimiter)
    special = set(_SPECIAL + " \t" if delimiter else _SPECIAL) - {delimiter}
    if not block.isascii() or any(mark in block for mark in [*special, *layout.header_row[-1:]]):
        return None
    if delimiter:
        if block.count(delimiter) != count * (width - 1):
            return None
        block = block.replace(delimiter, " ")
    words = block.replace("\n", " # ").split()
    if len(words) != count * (width + 1) or set(words[width :: width + 1]) != {"#"}:
        return None
    return [words[column :: width + 1] for column in range(width)]


def _any_columns(
    block: str, first: int, layout: _Layout, path: Path
) -> tuple[list[int], Sequence[Sequence[str]]]:
    """The line numbers and columns of a block that starts on line ``first``."""
    content = [(n, text) for n, text in _content([block], first) if n >= layout.first_line]
    if not content:
        return [], []
    numbers, texts = zip(*content, strict=True)
    rows = _rows(texts, layout.delimiter, path, numbers)
    # Parts of a file may have been joined, each with its header.
    kept = {n: row for n, row in zip(numbers, rows, strict=True) if row != layout.header_row}
    if set(map(len, kept.values())) != {layout.width}:
        for number, row in kept.items():
            if len(row) < layout.width or any(row[layout.width :]):
                cause = f"has {len(row)} field(s), but the other lines have {layout.width}"
                raise AsvadvError(f"{path}:{number}: {cause}")
    return list(kept), list(zip(*kept.values(), strict=False))


def _content(blocks: Iterable[str], first: int = 1) -> Iterator[tuple[int, str]]:
    """The lines that are not blank or comments, after their numbers."""
    for block in blocks:
        numbered = enumerate(block.split("\n"), first)
        yield from [line for line in numbered if _HAS_CONTENT.match(line[1])]
        first += block.count("\n")


def _find_layout(path: Path, blocks: Sequence[str], warnings: list[str]) -> _Layout:
    opening = list(islice(_content(blocks), 10 * MAX_LINES_ABOVE))
    if not opening:
        raise AsvadvError(f"{path}: is empty")
    lines, texts = zip(*opening[:MAX_LINES_ABOVE], strict=True)
    later = [text for _, text in _content(sample(list(blocks), _SAMPLED_BLOCKS))]
    later = max(later, [text for _, text in opening], key=len)
    later = list(sample(later[min(len(later) // 2, MAX_LINES_ABOVE) :]))
    delimiter = _delimiter(unwrap("\n".join(later), _ANY_DELIMITER).split("\n"), texts)
    unspread = _split([unwrap(text, delimiter) for text in texts], delimiter, path, lines)
    top = list(map(spread, unspread))
    below = [row for text in later for row in _rows_if_sound(text, delimiter)] or top
    width = Counter(map(len, reversed(below))).most_common(1)[0][0]
    first = min(first_data_row(top, below, width), len(top) - 1)
    header_row = top[first - 1] if first else _commented_header(blocks[0], lines[0], delimiter)
    header = _headings(header_row, unspread[first], below, width)
    titles = [n for n in range(first - bool(header)) if not texts[n].lower().startswith("sep=")]
    if titles:
        more = f", with {len(titles) - 1} more line(s)" if len(titles) > 1 else ""
        title = f"{path}:{lines[titles[0]]}: '{texts[titles[0]][:60]}'"
        warnings.append(f"{title} was taken for a title{more}")
    # Beside scores a header is plain to see, but in a list it may be a damaged trial.
    has_scores = any(is_number(cell) and not cell.isdigit() for cell in below[-1])
    if first and header and not (has_scores or is_known_header(header)):
        line, text = lines[first - 1], texts[first - 1]
        warnings.append(f"{path}:{line}: '{text[:60]}' was taken for a header")
    return _Layout(delimiter, width, lines[first], header_row if header else [], header)


def _commented_header(block: str, first_line: int, delimiter: str | None) -> Row:
    """NumPy writes its header as a comment."""
    for text in block.split("\n", first_line)[max(first_line - 2, 0) : first_line - 1]:
        cells = [cell.strip() for cell in text.lstrip("# ").split(delimiter)]
        return cells if any(cells) else []
    return []


def _headings(above: Row, first_row: Row, below: Sequence[Row], width: int) -> Row:
    """A heading for each column, or none if the row above the data is no header."""
    if len(above) == width:
        return above
    if len(above) == len(first_row):
        headings = spread_header(above, first_row)
        return headings if len(headings) == width else []
    # R's write.table, and pandas with spaces, leave out the heading of their row numbers.
    counted = len({row[0] for row in below if row[0].isdigit()}) > max(2, len(below) // 2)
    if above and len(above) == width - 1 and counted and is_known_header(above):
        return ["", *above]
    return []


def _rows(
    texts: Sequence[str], delimiter: str | None, path: Path, lines: Sequence[int]
) -> list[list[str]]:
    rows = _split(texts, delimiter, path, lines)
    return list(map(spread, rows)) if needs_spreading("".join(texts)) else rows


def _rows_if_sound(text: str, delimiter: str | None) -> list[list[str]]:
    """A sampled line has no number, so its fault is reported when its turn comes."""
    try:
        return _rows([unwrap(text, delimiter)], delimiter, Path(), [0])
    except AsvadvError:
        return []


def _split(
    texts: Sequence[str], delimiter: str | None, path: Path, lines: Sequence[int]
) -> list[list[str]]:
    if delimiter is None:
        return [_quoted_words(text) if '"' in text else text.split() or [""] for text in texts]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                raise csv.Error("a quotation mark is not closed")
            by_spaces = delimiter == "\t" and len(row) == 1  # a line that was typed in later
            rows.append((row[0].split() if by_spaces else list(map(str.strip, row))) or [""])
    except csv.Error as error:
        raise AsvadvError(f"{path}:{lines[len(rows)]}: {error}") from error
    return rows


def _quoted_words(text: str) -> list[str]:
    words = [word.replace('"', "").strip() for word in _QUOTED_OR_WORD.findall(text)]
    # A spreadsheet that held each line in one cell quotes it whole.
    return words if len(words) > 1 else words[0].split() or [""]


def _delimiter(texts: Sequence[str], top: Sequence[str]) -> str | None:
    """What parts the fields; None stands for any run of white space."""

    def has_parting_comma(text: str) -> bool:
        words = text.replace('"', "").split()
        return any("," in word and (len(words) == 1 or not is_number(word)) for word in words)

    for delimiter in ";|":
        if all(delimiter in text for text in texts):
            return delimiter
    if all("\t" in text for text in texts):
        by_tabs = {text.count("\t") + 1 for text in texts}
        by_spaces = {len(text.split()) for text in texts}
        spaces_part_too = len(by_spaces) == 1 and max(by_spaces) > max(by_tabs)
        # Each speaker's name may have a space, but then the header has none.
        whole = [text for text in top if text.count("\t") + 1 == len(text.split()) == max(by_tabs)]
        if any(max(by_tabs) > 2 or re.search("(?i)\t(speaker|spk)", text) for text in whole):
            spaces_part_too = False
        return "\t" if len(by_tabs) == 1 and not spaces_part_too else None
    return "," if mostly(has_parting_comma, texts) else None
