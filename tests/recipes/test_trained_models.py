"""The recipes on models that were trained elsewhere."""

import json
import shutil

import pytest
import torch

from asvadv import AsvadvError, load_model
from asvadv.data import DataDir
from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings
from asvadv.loaders import LoadedModel
from asvadv.steps import pretrained


def run(repo, recipe, preset, exp, flags, system, jobs, root=None):
    settings = Settings(repo / "recipes" / recipe / "hparams", preset, flags)
    experiment = Experiment(settings, Options(exp, (system,), data_root=root))
    for name in jobs.split():
        experiment.run(name)
    return json.loads((exp / name / "results.json").read_text())["rows"]


def test_griffin_lim_and_hifigan_detect_attacks_on_campplus(repo, real_data, tmp_path):
    flags = (
        f"--pretrained_source campplus={real_data}/models/campplus --gl_iterations 30 "
        f"--hifigan_source {real_data}/models/hifigan --held_out_speakers 3 --fprs [0.1] "
        "--max_speaker_utterances 3 --max_attacked_trials 8 --max_test_seconds 2.0"
    )
    where = repo, "VoxCeleb1", "pretrained", tmp_path, flags, "pretrained"
    root = real_data / "LibriSpeech/train-clean-5"
    [eer] = run(*where, "data train/pretrained score/pretrained attack/pretrained", root)[:1]
    assert eer["value"] >= 75
    for detector in "gl_lin", "hifigan":
        rows = run(*where, f"detect/pretrained/{detector}", root)
        assert next(row["value"] for row in rows if row["metric"] == "auc") >= 0.75


def test_aasist_is_a_system_as_it_comes_or_trained_here(repo, real_data, tmp_path, capsys):
    weights = shutil.copy(real_data / "models/aasist/AASIST.pth", tmp_path / "a.pth")
    flags = (
        f"--pretrained_source aasist={weights} --max_train_utterances 2 --max_test_utterances 2 "
        "--wave.steps 1 --ensemble null --filters {median: null, mean: null, gaussian: null} "
        "--aasist {channels: [2, 2, 2, 2, 2, 2], dims: 4} --clean_epochs 1 --examples_per_epoch 2"
    )
    exp, root = tmp_path / "exp", real_data / "ASVspoof2019"
    where = repo, "ASVspoof2019", "small", exp, flags, "pretrained"
    jobs = "data train/aasist train/pretrained waveform_attacks/pretrained"
    assert run(*where, jobs, root)[0]["value"] == 100
    test = DataDir.read(exp / "data/test")
    key, *_, score = (exp / jobs.split()[-1] / "scores/none.none.txt").read_text().split()[:4]
    wavs = torch.from_numpy(test.load_audio(key))[None]
    assert load_model(weights)(wavs).diff().item() == pytest.approx(float(score), abs=1e-3)
    assert load_model(exp / "train/aasist")(wavs).shape == (1, 2)
    torch.save(torch.load(weights, "cpu") | {"out_layer.bias": torch.zeros(2)}, weights)
    assert run(*where, "train/pretrained data", root) == []
    assert "a.pth have changed" in capsys.readouterr().out


def test_a_countermeasure_keeps_its_threshold_and_a_verifier_must_score_by_cosine(monkeypatch):
    loaded = LoadedModel(torch.nn.Identity(), threshold=1.5)
    monkeypatch.setattr(pretrained, "load", lambda *_: loaded)
    assert pretrained.countermeasure("any")(torch.tensor([[1.0, 2.0]])).tolist() == [[1.0, 0.5]]
    loaded.model.score_embeddings = torch.dot
    with pytest.raises(AsvadvError, match="scores its trials itself"):
        pretrained.encoder("any")
    with pytest.raises(AsvadvError, match="set pretrained_source"):
        pretrained.encoder(None)
