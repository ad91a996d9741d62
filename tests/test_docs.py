import re
from pathlib import Path

import pytest
from hyperpyyaml import load_hyperpyyaml

from asvadv.attacks import PGD
from asvadv.experiment.settings import Settings

REPO = Path(__file__).parents[1]
PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md")), *REPO.glob("recipes/*/README.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    if "assert " not in page.read_text():
        assert len(names.get("adversarial", names.get("dataset"))) > 0


def test_yaml_in_the_docs_builds():
    for block in blocks(REPO / "docs/training.md", "yaml"):
        assert isinstance(load_hyperpyyaml(block)["adversary"], PGD)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if '--hparams "' in p.read_text()], ids=lambda p: p.parent.name
)
def test_overrides_in_the_docs_build(page):
    recipe = page.parent if page.parent.parent.name == "recipes" else REPO / "recipes/LibriSpeech"
    for _, flags in re.findall(r"--hparams (['\"])(.*?)\1", page.read_text()):
        settings = Settings(recipe / "hparams", "small", flags)
        system = "lstm" if recipe.name == "BTAS" else "standard"
        assert all(callable(settings.section(key, system).build()) for key in ("data", "train"))


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page}: {link}"
