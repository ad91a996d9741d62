"""Tables saved as JSON, as JSON lines, or as Python prints a list or a dict."""

import ast
import json
import re
import warnings as python_warnings
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from asvadv.data.cells import is_number, plain_name
from asvadv.data.column import Column
from asvadv.errors import AsvadvError, some_of

_BATCH_ROWS = 4096
_OPENING = re.compile(r"""\s*(\{\s*["'}\d]|\[\s*\{|\[ *\n|\[\s*\[\s*"|\[".*\] *\n)""")
_COMMENTS = re.compile(r"\A(?:\s*(?:#|//).*\n)+")
_FIELD = re.compile("score|label|^(id|utt|file|path|key|name|llr)(s|ids?|names?)?$")
_NO_VALUE = object()


class _Object(list[tuple[str, Any]]):
    """A JSON object as its pairs, since a dict would drop a repeated id unsaid."""


# Numbers stay text, as in any other table.
_DECODER = json.JSONDecoder(
    object_pairs_hook=_Object, parse_float=str, parse_int=str, parse_constant=str
)


def is_json(blocks: Sequence[str]) -> bool:
    """A line of a text table may open with a bracket too, as in ``[0.5] id``."""
    first = _uncommented(blocks[0]) if blocks else ""
    opening = first.strip()
    one_list = len(blocks) == 1 and opening[:1] + opening[-1:] == "[]" and "\n" not in opening
    return one_list or bool(opening and _OPENING.match(first))


def _uncommented(block: str) -> str:
    """Comments above the content become blank lines."""
    return _COMMENTS.sub(lambda match: "\n" * match[0].count("\n"), block, 1)


def read_json_table(
    path: Path, blocks: deque[str], warnings: list[str]
) -> tuple[list[Column], Sequence[int], list[str], str]:
    """The columns, each row's number, the header, and whether lines or records are numbered."""
    blocks[0] = _uncommented(blocks[0])
    try:
        opening = list(islice(_lines(blocks), 2))
        if len(opening) == 2 and _parsed(opening[0][1]) is not _NO_VALUE:
            unit, records = "line", _line_records(path, blocks)
        else:
            document = _parse(path, "".join(blocks), 1)
            blocks.clear()
            unit, records = "record", enumerate(_records(document, path, warnings), start=1)
        columns, numbers = _columns(records)
    except RecursionError as error:
        raise AsvadvError(f"{path}: is nested too deeply") from error
    if not columns:
        raise AsvadvError(f"{path}: is empty")
    return list(columns.values()), numbers, list(columns), unit


def _lines(blocks: Iterable[str]) -> Iterator[tuple[int, str]]:
    texts = (text for block in blocks for text in block.removesuffix("\n").split("\n"))
    return ((number, text) for number, text in enumerate(texts, start=1) if text.strip())


def _line_records(path: Path, blocks: deque[str]) -> Iterator[tuple[int, Any]]:
    for number, text in _lines(blocks.popleft() for _ in range(len(blocks))):
        record = _parse(path, text, number)
        if isinstance(record, _Object) and len(record) == 1 and not _is_field(record[0][0]):
            record = _entry(*record[0])
        yield number, record


def _parse(path: Path, text: str, first_line: int) -> Any:
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        if (value := _parsed(text)) is not _NO_VALUE:
            return value
        line = first_line + error.lineno - 1
        raise AsvadvError(f"{path}:{line}: not JSON: {error.msg}") from error


def _parsed(text: str) -> Any:
    """The value of JSON or of a Python literal, or ``_NO_VALUE``."""
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError:
        pass
    try:
        with python_warnings.catch_warnings():
            python_warnings.simplefilter("ignore")  # of escapes that Python does not know
            return _from_python(ast.parse(text.strip().rstrip(","), mode="eval").body)
    except (SyntaxError, ValueError, TypeError):
        return _NO_VALUE


def _from_python(node: ast.expr | None) -> Any:
    """Nothing is evaluated: a call such as ``tensor(0.5)`` stands for its one argument."""
    if isinstance(node, ast.Dict):
        keys, values = map(_from_python, node.keys), map(_from_python, node.values)
        return _Object(zip(map(str, keys), values, strict=True))
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_from_python, node.elts))
    if isinstance(node, ast.Call) and len(node.args) == 1:
        return _from_python(node.args[0])
    if isinstance(node, ast.Name) and is_number(node.id):
        return node.id
    value = ast.literal_eval(node or "")
    return value.decode() if isinstance(value, bytes) else value


def _records(document: Any, path: Path, warnings: list[str]) -> Iterable[Any]:
    if not isinstance(document, _Object):
        return document if isinstance(document, list) else [document]
    parts = dict(document)
    if {"columns", "data"} <= set(parts) <= {"columns", "data", "index"}:  # pandas' 'split'
        names, rows = parts["columns"], parts["data"]
        if isinstance(rows, list) and all(_same_length(row, names) for row in rows):
            return (_Object(zip(map(str, names), row, strict=True)) for row in rows)
    nested = [(name, part) for name, part in document if isinstance(part, list)]
    rows = max((len(part) for _, part in nested), default=0)
    # Under ids stand many short parts; under headings, a few long ones.
    are_headings = any(_is_field(name) or name == "0" for name, _ in nested) and rows >= len(nested)
    if len(nested) != 1 and not are_headings:
        return (_entry(*pair) for pair in document)
    # The table is the longest part, or all that are as long, each being a column.
    table = [(name, part) for name, part in nested if len(part) == rows]
    if left_out := [name for name, _ in document if name not in dict(table)]:
        warnings.append(f"{path}: only {some_of(dict(table))} was read, not {some_of(left_out)}")
    if len(table) == 1:
        return _records(table[0][1], path, warnings)
    records: dict[Any, _Object] = {}
    for name, part in table:
        is_keyed = isinstance(part, _Object)
        if is_keyed and len(dict(part)) < rows:
            raise AsvadvError(f"{path}: '{name}' has a duplicate id")
        for key, value in part if is_keyed else enumerate(part):
            records.setdefault(key, _Object([("", key)] * is_keyed)).append((name, value))
    return records.values()


def _same_length(row: Any, names: Any) -> bool:
    return isinstance(row, list) and isinstance(names, list) and len(row) == len(names)


def _is_field(name: str) -> bool:
    """Whether a key names a field, and not an utterance."""
    return bool(_FIELD.search(plain_name(name))) and not re.search(r"\d\d|[./]", name)


def _entry(key: str, value: Any) -> _Object:
    return _Object([("id", key), *(value if isinstance(value, _Object) else [("value", value)])])


def _columns(records: Iterable[tuple[int, Any]]) -> tuple[dict[str, Column], Sequence[int]]:
    """A field that a record lacks is an empty cell."""
    columns: dict[str, Column] = {}
    numbers, remaining = array("I"), iter(records)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        rows = [_flatten(record, "", {}) for _, record in batch]
        for name in dict.fromkeys(name for row in rows for name in row):
            if name not in columns:
                columns[name] = Column([""] * len(numbers))
        for name, column in columns.items():
            column.add_block([row.get(name, "") for row in rows])
        numbers.extend(number for number, _ in batch)
    return columns, numbers


def _flatten(value: Any, name: str, row: dict[str, str]) -> dict[str, str]:
    if isinstance(value, _Object):
        for key, part in value:
            _flatten(part, f"{name}.{key}" if name else key, row)
    elif isinstance(value, list):
        for place, part in enumerate(value):
            _flatten(part, f"{name}[{place}]" if len(value) > 1 else name, row)
    else:
        while name in row:
            name += "'"
        row[name] = "" if value is None else str(value).replace("\n", " ").strip()
    return row
