"""run.sh as users call it: from another directory, with awkward paths."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from asvadv import AsvadvError
from asvadv.audit import audit
from asvadv.brains.vocoder import stft_loss
from asvadv.cli.main import main
from asvadv.cli.step import main as step
from asvadv.corpora import voxceleb
from asvadv.data import DataDir, FeatureStore
from asvadv.defenses import GaussianFilter, ParallelWaveGAN, ScoreDifferenceDetector
from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings
from asvadv.loaders.experiment import load_encoder
from asvadv.models import Verifier, XVector
from asvadv.models.verifier import CosineClassifier
from asvadv.steps.evaluate.detection import _missed_rates

REPO = Path(__file__).parents[2]
DETECTORS = ["vocoder", "vocoder_l", "gl_coarse", "gl_mel", "gl_lin", "gaussian"]
BUDGETS = [5, 20]
# The long runs would take most of the time, and LibriSpeech's mini has them.
SETTINGS = f"--ensemble.long_run 0 --eps_lsb {BUDGETS}"


@pytest.fixture(scope="module")
def recipe(run_sh):
    return run_sh("VoxCeleb1")


@pytest.fixture(scope="module")
def other_corpus(tmp_path_factory):
    """A user's own corpus: one folder a speaker, and no lists."""
    root = tmp_path_factory.mktemp("other")
    voxceleb.synthesize(root / "made", 10, 3, 0.5, seed=1)
    (root / "my corpus").mkdir()
    for number, folder in enumerate(sorted((root / "made/wav").iterdir())):
        shutil.move(folder, root / "my corpus" / f"speaker {number}")
    return root / "my corpus"


@pytest.fixture(scope="module")
def mini(recipe, other_corpus, tmp_path_factory):
    exp = tmp_path_factory.mktemp("mini") / "JOB's $exp é"
    flags = f"{SETTINGS} --vocoder_l_root {other_corpus}"
    options = "--detectors", " ".join(DETECTORS), "--hparams", flags
    output = recipe("--exp-dir", exp, "--nj", "2", "--stop-stage", "7", *options)
    return exp, output, json.loads((exp / "results.json").read_text())


def row(results, metric, defense="none", attack="none", eps_lsb=0, **more):
    wanted = {"metric": metric, "defense": defense, "attack": attack, "eps_lsb": eps_lsb, **more}
    [found] = [row for row in results["rows"] if wanted.items() <= row.items()]
    assert found["eps"] == eps_lsb / 32768
    return found


def test_mini_shows_the_verifier_collapse_and_has_every_figure(mini):
    exp, output, results = mini
    assert row(results, "eer_pct")["value"] <= 25
    assert row(results, "eer_pct", "none", "bim5", 20)["value"] >= 70
    for detector in DETECTORS:
        assert row(results, "false_positive_pct", detector, fpr=0.05)["n"] > 100
        for eps in BUDGETS:
            found = [
                row(results, "detection_rate_pct", detector, "bim5", eps, fpr=rate)["value"]
                for rate in (0.05, 0.01)
            ]
            assert found == sorted(found, reverse=True)
            assert row(results, "eer_pct", detector, "bim5", eps)["n"] == 20
        unaware, aware, worst = (
            row(results, "undetected_success_pct", detector, attack, 20)["value"]
            for attack in ("bim5", "aware40", "worst_case")
        )
        assert worst >= max(unaware, aware) and aware >= 50
    assert "SYNTHETIC" in output and "eps 20/32768" in output
    assert any("too few for FPR 0.001" in warning for warning in results["warnings"])
    assert len(results["charts"]) == 2 * len(DETECTORS)
    page = (exp / "report.html").read_text()
    assert "ROC curves" in page and "Histograms" in page and "paper 99.76" in page


def test_the_coarse_detector_is_better_than_chance(mini):
    """The paper's own need a well-trained verifier: see test_trained_models.py."""
    assert row(mini[2], "auc", "gl_coarse", "bim5", 5)["ci95"][0] > 0.5


def test_a_detector_finds_the_same_in_saved_audio_and_ignores_another_attacks(
    mini, rerun, tmp_path
):
    def auc(flags, jobs):
        flags += " --attack.save_audio true --ensemble null --eps_lsb [20]"
        found = rerun("VoxCeleb1", mini[0], "standard", f"{jobs} {detect}", flags)
        inputs = json.loads((tmp_path / "rerun" / detect / "job.json").read_text())["inputs"]
        return row(found, "auc", "gaussian", "bim5", 20)["value"], "attack/standard" in inputs

    detect, anew = "detect/standard/gaussian", row(mini[2], "auc", "gaussian", "bim5", 20)["value"]
    assert auc("", "attack/standard") == (pytest.approx(anew, abs=1e-3), True)
    assert len(DataDir.read(tmp_path / "rerun/attack/standard/audio/bim5.eps_lsb20").trials) == 20
    assert not auc("--detect.attack !new:asvadv.attacks.BIM {eps: 0, steps: 5}", "")[1]


def test_the_worst_case_and_the_audit_of_the_trained_verifier(mini, tmp_path):
    exp, _, results = mini
    for eps in BUDGETS:
        bim, worst = (
            row(results, "eer_pct", "none", a, eps)["value"] for a in ("bim5", "worst_case")
        )
        assert worst >= bim
    options = {"task": "asv", "eps": 20 / 32768, "max_samples": 6, "quick": True, "progress": False}
    clean, *rows = audit(exp, exp / "data/test", out=tmp_path, **options)["rows"]
    threshold = json.loads((exp / "score/standard/threshold.json").read_text())["threshold"]
    assert (clean["system"], clean["threshold"]) == ("standard", threshold)
    assert rows[-1]["value"] < clean["value"]


def test_a_verifier_is_trained_with_an_adversary_and_compared(mini, rerun, capsys):
    adversary = "!new:asvadv.attacks.PGD {eps: 0.0006, steps: 1, relative_step: 1.5}"
    section = "{step: [score, attack], title: Gain, compare_with: hard, worst_case: true}"
    flags = f"--systems.hard {{adversary: {adversary}, epochs: 1}} --report.sections [{section}]"
    flags += f" {SETTINGS}"
    found = rerun("VoxCeleb1", mini[0], "standard hard", "train/hard score/hard attack/hard", flags)
    assert "epoch 1/1 (adversarial)" in capsys.readouterr().out
    gains = [row for row in found["rows"] if row["metric"] == "accuracy_deficit_pct"]
    assert [row["attack"] for row in gains] == ["none", *["bim5"] * 2, *["worst_case"] * 2]


def test_an_attacks_own_objective_is_kept_and_any_attack_will_do(mini, rerun):
    flags = (
        "--evade.aware.objective !new:mine.Helpful {} --evade.aware.steps 20 --ensemble null "
        "--evade.unaware mine:offset --channel pcm16 --eps_lsb [20]"
    )
    jobs = "detect/standard/gaussian evade/standard/gaussian"
    found = rerun("VoxCeleb1", mini[0], "standard", jobs, flags)
    assert row(found, "success_pct", "gaussian", "aware20", 20, condition="pcm16")["value"] == 0
    assert row(found, "success_pct", "gaussian", "offset", 20)["n"] == 10


def test_thresholds_of_the_first_release_meet_the_transform_that_they_were_set_for(
    mini, rerun, tmp_path, monkeypatch
):
    shutil.copytree(mini[0], tmp_path / "rerun")
    (tmp_path / "rerun/detect/standard/gl_coarse/transform.json").unlink()
    monkeypatch.setattr("asvadv.defenses.resynthesis._cut_to_16_bits", None)
    flags = f"{SETTINGS} --ensemble null --evade.max_trials 2"
    found = rerun("VoxCeleb1", mini[0], "standard", "evade/standard/gl_coarse", flags)
    assert row(found, "undetected_success_pct", "gl_coarse", "aware40", 20)["n"] == 2


def test_a_vocoder_is_known_by_its_settings_and_not_by_its_name(repo, tmp_path):
    flags = "--detectors.mine {} --detectors.vocoder_not {transform: !new:torch.nn.Identity {}}"
    call = ["train_vocoder", f"--hparams-dir={repo}/recipes/VoxCeleb1/hparams", "--preset=mini"]
    call += [f"--exp-dir={tmp_path}", f"--hparams={flags}", "--each-system", "--open"]
    assert step([*call, "--only=vocoders", "--systems=mine vocoder_not vocoder"]) == 0
    assert sorted(path.name for path in tmp_path.glob("train_vocoder/*")) == ["mine", "vocoder"]


def test_a_threshold_that_does_not_carry_over_is_called_out():
    rows = [
        {"metric": "false_positive_pct", "fpr": 0.05, "value": 6.0, "n": 3000},
        {"metric": "false_positive_pct", "fpr": 0.01, "value": 2.6, "n": 3000},
    ]
    [warning] = _missed_rates("standard + gl_lin", rows)
    assert warning.endswith("set for: 2.6 % for 1 %.") and not _missed_rates("", rows[:1])


def test_the_sets_share_no_speaker(mini):
    speakers = [DataDir.read(mini[0] / "data" / name).speakers for name in ("train", "dev", "test")]
    assert list(map(len, speakers)) == [15, 5, 5] and len(set().union(*speakers)) == 25


def test_the_score_file_gives_the_reported_figures_on_the_releases_list(mini, capsys):
    exp, _, results = mini
    scores, trials = exp / "score/standard/scores/none.txt", exp / "corpus/VoxCeleb1/veri_test.txt"
    assert main(["score", "asv", str(scores), "--trials", str(trials), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    for metric in "eer_pct", "min_dcf":
        assert figures[metric] == pytest.approx(row(results, metric)["value"], abs=1e-4)


def test_the_saved_threshold_is_the_development_trials_own(mini):
    exp = mini[0]
    verifier, dev = Verifier(load_encoder(exp / "train/standard")), DataDir.read(exp / "data/dev")
    detector = ScoreDifferenceDetector(verifier, GaussianFilter(1.0))
    detector.load_thresholds(exp / "detect/standard/gaussian/thresholds.json")
    stored = FeatureStore(exp / "score/standard/dev/feats.scp")
    with torch.no_grad():
        distances = [
            detector.distance(
                torch.from_numpy(dev.load_audio(test))[None], torch.from_numpy(stored[enrol])[None]
            ).item()
            for enrol, test, _ in dev.trials
        ]
    expected = np.sort(distances)[-1 - int(0.05 * len(distances))]
    assert detector.threshold(0.05) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["vocoder", "vocoder_l"])
def test_the_vocoders_loss_falls_on_held_out_audio(mini, name):
    exp, output, _ = mini
    trained = ParallelWaveGAN.load(exp / "train_vocoder" / name / "public")
    settings = dict(trained.generator.settings)
    del settings["aux_channels"]
    fresh = ParallelWaveGAN(settings)
    fresh.mean[:], fresh.scale[:] = trained.mean, trained.scale
    test = DataDir.read(exp / "data/test")
    sounds = [torch.from_numpy(test.load_audio(u.id))[None] for u in list(test)[::6]]
    before, after = (sum(stft_loss(net(w), w) for w in sounds) for net in (fresh, trained))
    assert after < 0.8 * before
    assert f"train_vocoder/{name}: epoch 3/3 (with the discriminator)" in output


def test_a_users_folder_of_speakers_with_the_other_encoders(recipe, other_corpus, tmp_path):
    ecapa = "--systems.ecapa.encoder.embedding_model.channels [16, 16, 16, 16, 48]"
    output = recipe(
        *("--data-root", other_corpus, "--exp-dir", tmp_path, "--stop-stage", "4"),
        *("--systems", "xvector shon_cnn ecapa"),
        *("--hparams", f"{ecapa} --epochs 1 --crops_per_epoch 32 --eps_lsb [20] --ensemble null"),
    )
    assert "Training: 6 speakers, 18 utterances" in output and "drawn at random" in output
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert {r["system"] for r in rows if r["attack"] == "bim5"} == {"xvector", "shon_cnn", "ecapa"}


def test_changed_weights_a_blind_transform_and_a_forgotten_detector(mini, tmp_path, capsys):
    exp, source = tmp_path / "exp", tmp_path / "weights.pt"
    shutil.copytree(mini[0] / "corpus", exp / "corpus")
    flags = (
        f"--systems.mine {{epochs: 0, encoder: !name:torch.load "
        f"{{f: {source}, weights_only: false}}}} "
        "--detectors.blind {transform: !name:torch.detach ''}"
    )

    def run(*names, flags=flags):
        settings = Settings(REPO / "recipes/VoxCeleb1/hparams", "mini", flags)
        experiment = Experiment(settings, Options(exp, ("mine",)))
        for name in names:
            experiment.run(name, always=name == "report")
        return capsys.readouterr().out

    for _ in range(2):
        torch.save(XVector(channels=8, pooled_channels=8, dims=4), source)
        assert "score/mine: done" in run("data", "train/mine", "score/mine")
    assert run("train/mine", "score/mine").count("already done") == 2
    with pytest.raises(AsvadvError, match="StraightThrough"):
        run("detect/mine/blind", "evade/mine/blind", flags=flags + " --max_attacked_trials 2")
    assert "Left out of this report" in run("report", flags=flags.partition(" --detectors")[0])


def test_the_real_files_prepare_and_score(recipe, real_data, other_corpus, tmp_path):
    arguments = "--data-root", real_data / "VoxCeleb1", "--exp-dir", tmp_path, "--hparams"
    listed = f"--trial_list {real_data / 'lists/VoxCeleb1/veri_test2.txt'}"
    refusal = recipe(*arguments, listed, fails=True)
    assert "lists 37611 trials" in refusal and "have no audio" in refusal
    settings = f"{listed} --allow_missing true --extra_train_root {other_corpus} --epochs 1"
    output = recipe(*arguments, settings, "--stop-stage", "3")
    assert "Test: 2 speakers" in output and len(DataDir.read(tmp_path / "data/test")) == 8
    lines = (tmp_path / "score/standard/scores/none.txt").read_text().splitlines()
    assert len(lines) >= 16 and all(line.startswith("id1027") for line in lines)


@pytest.mark.parametrize("system", ["standard", "xvector", "shon_cnn", "ecapa"])
def test_the_papers_full_size_encoders_take_a_training_step(repo, system):
    settings = Settings(repo / "recipes/VoxCeleb1/hparams", "paper")
    train = settings.section("train", system).build().keywords
    model = CosineClassifier(train["encoder"](), 3).train()
    optimizer, wavs = train["optimizer"](model.parameters()), 0.1 * torch.randn(3, 8000)
    before = model.centres.detach().clone()
    train["loss"](model(wavs), torch.tensor([[0], [1], [2]])).backward()
    optimizer.step()
    assert all(weights.grad.isfinite().all() for weights in model.parameters())
    assert not torch.equal(model.centres, before)
