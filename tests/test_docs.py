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
    assert len(names.get("adversarial", names.get("dataset"))) > 0


def test_yaml_and_overrides_in_the_docs_build():
    for block in blocks(REPO / "docs/training.md", "yaml"):
        assert isinstance(load_hyperpyyaml(block)["adversary"], PGD)
    overrides = re.findall(r"--hparams (['\"])(.*?)\1", "".join(page.read_text() for page in PAGES))
    assert len(overrides) >= 4
    for _, flags in overrides:
        settings = Settings(REPO / "recipes/LibriSpeech/hparams", "small", flags)
        assert callable(settings.section("train", "hat10").build())


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page}: {link}"
