"""The rows of a manifest: CSV with a header, JSON, or JSON lines."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Container, Iterator
from itertools import product
from pathlib import Path
from typing import Any

from asvadv import limits
from asvadv.corpora.manifest_entries import Row
from asvadv.data.cells import plain_name
from asvadv.errors import AsvadvError
from asvadv.files import read_text

_MAX_LINES_ABOVE = 20
_COMMENT = re.compile(r"^[ \t]*(#|//).*$", re.MULTILINE)
_BETWEEN_VALUES = re.compile(r"[\s,]*")


def read_rows(path: Path, audio_headings: Container[str], warnings: list[str]) -> list[Row]:
    """A table's header is the first line that has one of the ``audio_headings``."""
    text = read_text(path, limits.LONG_LINE_BYTES)
    uncommented = _COMMENT.sub("", text)
    if re.match(r"\s*(\{|\[\s*[{\]])", uncommented):
        rows = list(_json_rows(path, uncommented))
    else:
        rows = list(_table_rows(path, text, audio_headings, warnings))
    if not rows:
        raise AsvadvError(f"{path}: lists no utterances")
    return rows


def _json_rows(path: Path, text: str) -> Iterator[Row]:
    for line, value in _json_values(path, text):
        if isinstance(value, list):
            rows = [Row(f"{path}: entry {n}", each) for n, each in enumerate(value, start=1)]
        elif isinstance(value, dict) and all(isinstance(each, dict) for each in value.values()):
            rows = [Row(f"{path}: '{key}'", each | {"id": key}) for key, each in value.items()]
        else:
            rows = [Row(f"{path}:{line}", value)]
        for row in rows:
            if not isinstance(row.fields, dict):
                raise row.error("expected a JSON object that describes an utterance")
            yield row


def _json_values(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """Each of the values that follow one another, with the line on which it starts."""

    def as_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise AsvadvError(f"{path}:{line}: '{key}' is listed twice in one JSON object")
        return found

    decoder, line, start, end = json.JSONDecoder(object_pairs_hook=as_dict), 1, 0, 0
    while (gap := _BETWEEN_VALUES.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except AsvadvError:
            raise
        except json.JSONDecodeError as error:
            raise AsvadvError(f"{path}:{error.lineno}: not JSON: {error.msg}") from error
        except (RecursionError, ValueError) as error:
            raise AsvadvError(f"{path}: is nested too deeply, or has an endless number") from error
        yield line, value


def _table_rows(
    path: Path, text: str, audio_headings: Container[str], warnings: list[str]
) -> Iterator[Row]:
    lines = text.split("\n")
    above, delimiter = _find_header(path, lines, audio_headings)
    if titles := [line for line in lines[:above] if re.match(r"(?!sep=|#).*\w", line)]:
        warnings.append(f"{path}: '{titles[0][:60]}' was taken for a title.")
    body = io.StringIO("\n".join(lines[above:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        header = list(map(plain_name, next(reader)))
        if twice := [name for name in header if name and header.count(name) > 1]:
            raise AsvadvError(f"{path}:{above + 1}: two columns are headed '{twice[0]}'")
        width = max(place for place, name in enumerate(header, start=1) if name)
        last = reader.line_num
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            row = Row(f"{path}:{above + last + 1}", dict(zip(header, cells, strict=False)))
            last = reader.line_num
            is_comment = any(cells) and cells[0].startswith("#") and not any(cells[1:])
            if not any(cells) or is_comment or list(map(plain_name, cells)) == header:
                continue
            if len(cells) < width or any(cells[len(header) :]):
                raise row.error(f"has {len(cells)} field(s), but the header has {width}")
            if any(delimiter in cell.partition("\n")[2] for cell in cells[width - 1 :]):
                raise row.error("a quotation mark is not closed")
            yield row
    except csv.Error as error:
        raise AsvadvError(f"{path}:{above + reader.line_num}: {error}") from error


def _find_header(path: Path, lines: list[str], audio_headings: Container[str]) -> tuple[int, str]:
    found = []
    for (number, line), delimiter in product(enumerate(lines[:_MAX_LINES_ABOVE]), ",;\t|"):
        names = list(filter(None, map(plain_name, line.split(delimiter))))
        if any(name in audio_headings for name in names):
            found.append((len(names) > 1, -number, len(names), delimiter == ",", delimiter))
    if not found:
        raise AsvadvError(
            f"{path}: is a file, but not a manifest: it is not JSON, and no header names a column "
            "of audio files, such as 'wav'. A protocol or a trial list goes with --protocol or "
            "--trials, beside the folder of its audio"
        )
    _, number, *_, delimiter = max(found)
    return -number, delimiter
