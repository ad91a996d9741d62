"""The system ``robust`` of three recipes."""

import json

import pytest
import torch

from asvadv import load_model
from asvadv.experiment.settings import Settings

# The stage that attacks the waveform, its attack, and the least that it must leave (%).
RECIPES = {
    "LibriSpeech": (3, "pgd40", 90),
    "VoxCeleb1": (4, "bim5", 70),
    "ASVspoof2019": (6, "wave20", 62),
}


@pytest.mark.parametrize("preset", ["mini", "small", "paper"])
@pytest.mark.parametrize("name", RECIPES)
def test_every_preset_trains_a_floored_model_against_its_own_budget(repo, name, preset):
    step = Settings(repo / "recipes" / name / "hparams", preset).section("train", "robust").build()
    given = step.keywords
    model = given["encoder"]() if name == "VoxCeleb1" else given["model"](n_classes=2)
    budget = {"LibriSpeech": 0.002, "VoxCeleb1": 20 / 32768, "ASVspoof2019": 16 / 32768}[name]
    assert model.has_floor and given["adversary"].eps == budget
    assert given["clean_epochs"] < given["epochs"]


@pytest.mark.parametrize("name", RECIPES)
def test_mini_keeps_some_accuracy_under_attack_and_ignores_the_level(run_sh, name, tmp_path, wavs):
    last, attack, least = RECIPES[name]
    flags = "--ensemble null" + " --eps_lsb [20]" * (name == "VoxCeleb1")
    options = "--systems", "robust", "--stop-stage", str(last), "--hparams", flags
    run_sh(name)("--exp-dir", tmp_path, *options)
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    metric = "eer_pct" if name == "VoxCeleb1" else "accuracy_pct"
    [value] = [row["value"] for row in rows if (row["attack"], row["metric"]) == (attack, metric)]
    assert (100 - value if name == "VoxCeleb1" else value) >= least
    model = load_model(tmp_path)
    assert torch.allclose(model(wavs / 4), model(4 * wavs), atol=1e-3)
