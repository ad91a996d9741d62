import importlib
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hyperpyyaml import load_hyperpyyaml
from ruamel.yaml import YAML

import asvadv
from asvadv.attacks import PGD
from asvadv.cli.main import main, make_parser
from asvadv.data import write_audio
from asvadv.experiment.settings import Settings

REPO = Path(__file__).parents[1]
EXTENDING, TUTORIAL = REPO / "docs/extending.md", REPO / "docs/tutorial.md"
PAGES = sorted([*REPO.glob("*.md"), *REPO.glob("docs/*.md"), *REPO.glob("recipes/*/README.md")])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") and p not in (EXTENDING, TUTORIAL)],
    ids=lambda p: p.name,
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


def commands(page):
    lines = "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines()
    ours = (line for line in lines if line.startswith(("asvadv ", "python ")))
    return [shlex.split(line, comments=True) for line in ours]


def test_every_command_in_the_docs_has_options_that_exist():
    calls = [words for page in PAGES for words in commands(page) if words[0] == "asvadv"]
    whole = [words for words in calls if not {"...", "&&"} & {*words} and "[" not in "".join(words)]
    assert len(whole) > 20
    for words in whole:
        assert callable(make_parser().parse_args(words[1:]).run)


def test_the_tutorial_from_a_model_to_its_hardened_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    model, use = blocks(TUTORIAL, "python")
    Path("my_model.py").write_text(model)
    for program, *words in commands(TUTORIAL):
        if program == "python":
            runpy.run_path(words[0].replace("path/to/asvadv", str(REPO)))
        else:
            assert (program, main(words)) == ("asvadv", 0)

    def accuracy(folder, attack):
        rows = json.loads(Path(folder, "results.json").read_text())["rows"]
        return [r["value"] for r in rows if (r["attack"], r["metric"]) == (attack, "accuracy_pct")]

    assert accuracy("clean", "none")[0] >= 90 and accuracy("audit", "worst_case")[0] <= 30
    before, after = accuracy("hardened", "worst_case")
    trained_for, larger = accuracy("audit_again", "worst_case")
    assert after >= before + 40 and trained_for > larger
    page = Path("hardened/report.html").read_text()
    assert "The price on clean audio" in page and "original&#39;s enrolments" in page
    exec(use, names := {})
    assert names["accepted"].shape == (1,)


def test_the_site_builds_without_warnings_and_has_every_public_name(tmp_path):
    call = ["make", "--old-file=install", "docs", f"SITE={tmp_path}"]
    call.append(f"BIN={Path(sys.executable).parent}")
    done = subprocess.run(call, cwd=REPO, env=os.environ | {"MAKEFLAGS": ""}, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    page = {path.stem: path.read_text() for path in tmp_path.glob("docs/reference/*.html")}
    listed = (REPO / "docs/development.md").read_text().partition("`__all__` of")[2]
    for name in re.findall(r"`(.*?)`", listed.partition(";")[0]):
        module = importlib.import_module(name if name == "asvadv" else f"asvadv.{name}")
        bricks = [key for key in module.__all__ if callable(getattr(module, key))]
        assert [k for k in bricks if f'id="{module.__name__}.{k}"' not in page["python"]] == []
    assert "--certify-draws" in page["commands"] and "train_classifier" in page["steps"]
    assert "docs/tutorial.html" in (tmp_path / "index.html").read_text()


def test_the_citation_has_the_packages_version():
    assert YAML().load(REPO / "CITATION.cff")["version"] == asvadv.__version__
