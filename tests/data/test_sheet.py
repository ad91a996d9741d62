"""A table reads the same wherever its blocks end."""

import tracemalloc
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.data.column import Column
from asvadv.data.keys import CM
from asvadv.data.score_files import ScoreFile
from asvadv.data.sheet import read_sheet
from asvadv.files import read_text

BLOCK_BYTES = st.integers(4, 90)
CELLS = st.lists(st.text("ab1é", max_size=3), min_size=1, max_size=4)


@given(
    st.text("a\r\né名😀"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]), BLOCK_BYTES
)
def test_text_reads_as_python_reads_it(tmp_path_factory, text, encoding, size):
    path = tmp_path_factory.mktemp("text") / "a"
    path.write_bytes(text.encode(encoding))
    with mock.patch("asvadv.files._BLOCK_BYTES", size):
        assert read_text(path) == path.read_text(encoding)


@given(
    st.lists(st.sampled_from(["", "", "", "\n", "# note\n", "header"]), min_size=8, max_size=30),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    BLOCK_BYTES,
)
def test_rows_keep_their_cells_and_lines(tmp_path_factory, between, delimiter, size):
    path, header = tmp_path_factory.mktemp("sheet") / "a", ["id", "label", "score"]
    rows = [(f"U_{10 + n}", "spoof", f"{n}.5") for n in range(len(between))]
    text, numbers = delimiter.join(header) + "\n", []
    for row, extra in zip(rows, between, strict=True):
        numbers.append(text.count("\n") + 1)
        text += delimiter.join(row) + "\n" + extra.replace("header", delimiter.join(header) + "\n")
    path.write_text(text)
    with mock.patch("asvadv.files._BLOCK_BYTES", size):
        sheet = read_sheet(path)
    assert list(zip(*sheet.columns, strict=True)) == rows and list(sheet.lines) == numbers
    assert sheet.header == header and not sheet.warnings


@given(st.lists(CELLS, min_size=1, max_size=4), st.slices(16))
def test_a_column_is_the_list_of_its_cells(blocks, part):
    column, cells = Column(), [cell for block in blocks for cell in block]
    for block in blocks:
        column.add_block(block)
    assert list(column) == cells and column[part] == cells[part]
    assert [column[row] for row in range(-len(cells), len(cells))] == 2 * cells
    assert column.distinct == len(set(cells))


@pytest.mark.parametrize("delimiter", " ,")
def test_a_field_on_the_wrong_line_is_found_deep_in_a_file(tmp_path, delimiter):
    text = "".join(f"U_{n} spoof 0.5\n" for n in range(10, 9000))
    text = text.replace(" 0.5\nU_8001", "\n0.5 U_8001").replace(" ", delimiter)
    (tmp_path / "a").write_text(text)
    with pytest.raises(AsvadvError, match="a:7991: has 2 field"):
        read_sheet(tmp_path / "a")


def test_excels_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a").write_bytes("0.wav,Ann,spoof\n1.wav,Renée,spoof\n".encode("cp1252"))
    sheet = read_sheet(tmp_path / "a")
    assert list(sheet.columns[1]) == ["Ann", "Renée"]
    assert "a:2: is not UTF-8, so the file was read as Windows-1252" in sheet.warnings[0]
    with pytest.raises(AsvadvError, match="a:2: not UTF-8"):
        read_text(tmp_path / "a")


def test_a_join_takes_little_more_memory_than_its_text(tmp_path):
    rest = (
        "bonafide bonafide notrim eval bonafide - - - -",
        "A14 spoof notrim eval vocoder a b c d",
    )
    trials = range(15_000)
    key = "".join(f"LA_0023 DF_E_{2000000 + n} nocodec asvspoof {rest[n % 2]}\n" for n in trials)
    scores = "".join(f"DF_E_{2000000 + n} {n / 7}\n" for n in reversed(trials))
    (tmp_path / "key").write_text(key), (tmp_path / "scores").write_text(scores)
    tracemalloc.start()
    try:
        ScoreFile(tmp_path / "scores", CM, tmp_path / "key")
        assert tracemalloc.get_traced_memory()[1] < 4 * len(key + scores)
    finally:
        tracemalloc.stop()
