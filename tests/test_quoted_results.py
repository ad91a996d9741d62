"""The manual quotes the committed results, and says how they were made."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

REPO = Path(__file__).parents[1]
TOOL = runpy.run_path(str(REPO / "tools/quote_results.py"))
RECIPES = sorted(REPO.glob("recipes/*/README.md"))


@pytest.mark.parametrize("page", TOOL["PAGES"], ids=lambda page: str(page.relative_to(REPO)))
def test_tables_and_figures_are_those_of_the_committed_results(page):
    assert page.read_text() == TOOL["refreshed"](page), "run tools/quote_results.py"


@pytest.mark.parametrize("page", RECIPES, ids=lambda page: page.parent.name)
def test_every_table_of_results_has_its_file_and_its_command_above_it(page):
    sections = re.findall(r"^##+ Results.*?(?=^## |\Z)", page.read_text(), re.MULTILINE | re.DOTALL)
    quoted = set()
    for section in sections:
        assert not re.search(r"^\|", TOOL["TABLE"].sub("", section), re.MULTILINE)
        for table in TOOL["TABLE"].finditer(section):
            commands = re.findall(r"```bash\n(.*?)```", section[: table.start()], re.DOTALL)
            assert f"--exp-dir exp/{Path(table[1]).name}" in commands[-1], table[0]
            quoted.add(page.parent / table[1] / "results.json")
    assert quoted and quoted == set(page.parent.glob("results/*/results.json"))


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
