import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hyperpyyaml import load_hyperpyyaml

from asvadv.attacks import PGD
from asvadv.cli.main import main
from asvadv.data import write_audio
from asvadv.experiment.settings import Settings

REPO = Path(__file__).parents[1]
EXTENDING = REPO / "docs/extending.md"
PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md")), *REPO.glob("recipes/*/README.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != EXTENDING], ids=lambda p: p.name
)
def test_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    if "assert " not in page.read_text():
        assert len(names.get("adversarial", names.get("dataset"))) > 0


def test_yaml_in_the_docs_builds():
    for block in blocks(REPO / "docs/training.md", "yaml"):
        assert isinstance(load_hyperpyyaml(block)["adversary"], PGD)
    [block] = blocks(REPO / "docs/threats.md", "yaml")
    assert load_hyperpyyaml(block)["adversary"].channel.name == "room + g711"


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if '--hparams "' in p.read_text() and p != EXTENDING],
    ids=lambda p: p.parent.name,
)
def test_overrides_in_the_docs_build(page, monkeypatch):
    monkeypatch.setattr("asvadv.defenses.HifiGan.load", lambda source: None)  # it names no real one
    recipe = page.parent if page.parent.parent.name == "recipes" else REPO / "recipes/LibriSpeech"
    for command in page.read_text().replace("\\\n", " ").splitlines():
        if not (flags := re.search(r"--hparams (['\"])(.*?)\1", command)):
            continue
        preset = re.search(r"--preset (\w+)|$", command)[1] or "small"
        settings = Settings(recipe / "hparams", preset, flags[2])
        system = "lstm" if recipe.name == "BTAS" else "standard"
        assert all(callable(settings.section(key, system).build()) for key in ("data", "train"))


def test_links_lead_somewhere():
    for page in PAGES:
        for link, part in re.findall(r"\]\((?!https?:)([^)# ]*)#?([^) ]*)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), f"{page}: {link}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if part else [""]
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert part in anchors, f"{page}: {link}#{part}"


def test_the_additions_run_in_an_audit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text("\n".join(blocks(EXTENDING, "python")))
    for speaker, level in ("f1", -0.02), ("m1", 0.2):
        write_audio(f"data/{speaker}/1.wav", torch.full((800,), level).numpy())
    torch.jit.script(torch.nn.AdaptiveAvgPool1d(1)).save("model.pt")
    options = " ".join(
        re.findall(r"^asvadv audit \.\.\. (.*)", EXTENDING.read_text(), re.MULTILINE)
    )
    assert main(f"audit --data data --eps 0.05 --quick --out out --json {options}".split()) == 0
    rows = {(r["attack"], r["metric"]): r for r in json.loads(capsys.readouterr().out)["rows"]}
    assert rows["hum", "accuracy_pct"]["value"] == 50
    assert rows["worst_case", "quiet_successes"]["value"] == 0


def test_the_added_attack_model_and_corpus_run_in_a_copied_recipe(
    tmp_path, speech, monkeypatch, warm_python
):
    monkeypatch.setenv("ASVADV_PYTHON", warm_python)
    for name in "ann_1", "ann_2", "bob_1", "bob_2":
        write_audio(tmp_path / f"corpus/{name}.wav", speech * (0.1 if "ann" in name else 1))
    assert main(["recipe", "LibriSpeech", str(tmp_path / "my_exp")]) == 0
    (tmp_path / "my_exp/mine.py").write_text("\n".join(blocks(EXTENDING, "python")))
    flags = " ".join(re.findall(r'--hparams "(.*)"', EXTENDING.read_text()))
    options = "--systems", "standard", "--stop-stage", "3", "--nj", "1", "--hparams", flags
    subprocess.run(
        [tmp_path / "my_exp/run.sh", "--data-root", tmp_path / "corpus", *options], check=True
    )
    results = json.loads((tmp_path / "my_exp/exp/mini/results.json").read_text())
    assert results["data"] == "Our own recordings"
    assert {"own40", "hum"} <= {row["attack"] for row in results["rows"]}
