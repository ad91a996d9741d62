"""The manual quotes the committed results, and says how they were made."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

REPO = Path(__file__).parents[1]
TOOL = runpy.run_path(str(REPO / "tools/quote_results.py"))
WITH_RESULTS = [REPO / "docs/results.md", *sorted(REPO.glob("recipes/*/README.md"))]


@pytest.mark.parametrize("page", TOOL["PAGES"], ids=lambda page: str(page.relative_to(REPO)))
def test_tables_and_figures_are_those_of_the_committed_results(page):
    assert page.read_text() == TOOL["refreshed"](page), "run tools/quote_results.py"


@pytest.mark.parametrize("page", WITH_RESULTS, ids=lambda page: page.parent.name)
def test_every_table_of_results_has_its_file_and_its_command_above_it(page):
    text, quoted = page.read_text(), set()
    sections = re.findall(r"^##+ Results.*?(?=^## |\Z)", text, re.MULTILINE | re.DOTALL)
    for section in sections or [text]:
        for table in re.finditer(r"^(?:<!-- (\S+):.*\n)?(?:\|.*\n)+", section, re.MULTILINE):
            linked = {link[2] for link in TOOL["FIGURE"].finditer(table[0])}
            assert table[1] or (linked and not re.search(r"\| [\d.]+ \|", table[0])), table[0]
            command = re.findall(r"```bash\n(.*?)```", section[: table.start()], re.DOTALL)[-1]
            for folder in linked or [table[1]]:
                assert re.search(rf"(--exp-dir exp/|--out ){Path(folder).parts[1]}\b", command)
                quoted.add(page.parent / folder / "results.json")
    quoted |= {page.parent / link[1] / "results.json" for link in TOOL["FIGURE"].findall(text)}
    assert quoted and quoted == set(page.parent.glob("results/**/results.json"))


def test_a_changed_cell_or_figure_is_noticed(tmp_path):
    folder = REPO / "recipes/BTAS/results/grid"
    shutil.copytree(folder, tmp_path / "grid")
    keys = "system=lstm; metric=eer_pct; condition=swapped"
    (page := tmp_path / "page.md").write_text(
        f'<!-- grid: EER -->\n| lstm | 1.0 |\n\n[1.0](grid/results.json "{keys}")\n'
    )
    assert re.search(r"\| lstm +\| +\d\d\.\d \|.*\[\d\d\.\d\]", TOOL["refreshed"](page), re.DOTALL)
    page.write_text('[1.0](grid/results.json "metric=eer_pct")')
    with pytest.raises(ValueError, match="results of grid fit"):
        TOOL["refreshed"](page)
