"""VoxCeleb1's stages with video, and BTAS, which takes its verifiers from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import pearsonr

from asvadv import AsvadvError
from asvadv.cli.main import main
from asvadv.cli.step import main as step
from asvadv.corpora.pairs import read_pairs
from asvadv.data import DataDir
from asvadv.data.excerpts import Clips
from asvadv.data.video import read_video, write_video
from asvadv.defenses import Cascade
from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings
from asvadv.loaders.experiment import load_encoder, load_run, read_threshold
from asvadv.models import Verifier
from asvadv.models.audio_visual import ViewClassifier
from asvadv.models.clips import inputs_for

REPO = Path(__file__).parents[2]
COUNTERMEASURES = ["lcnn", "lstm", "lcnn_fusion", "lstm_fusion"]
VERIFIERS = ["xvector", "shon_cnn", "opv", "mv"]
# Less than mini, for speed. LibriSpeech's mini has the suite's long runs.
SETTINGS = (
    "--ensemble.long_run 0 --runs 1 --systems.lstm.runs 2 --joint.max_set_size 1 "
    "--squeeze {eps: [0.025], seen: [mv], transfers: [[opv, opv]], modalities: [both]} "
    "--squeeze.seen_attack {steps: 2, relative_step: 0.5} --max_genuine 30"
)


@pytest.fixture(scope="module")
def btas(run_sh, tmp_path_factory):
    exp = tmp_path_factory.mktemp("btas") / "it's $exp é"
    output = run_sh("BTAS")("--exp-dir", exp, "--nj", "2", "--hparams", SETTINGS)
    return exp, output, json.loads((exp / "results.json").read_text())


@pytest.fixture(scope="module")
def voxceleb(run_sh, btas):
    exp = btas[0] / "VoxCeleb1"
    fewer = "--attack_av.eps [0.005, 0.1] "
    fewer += "--attack_av.attacks {pgd10: null, pgd20: null, mifgsm10_decay1: null}"
    run_sh("VoxCeleb1")("--exp-dir", exp, "--nj", "2", "--stage", "12", "--hparams", fewer)
    return exp, json.loads((exp / "results.json").read_text())


def row(results, system, metric, **more):
    wanted = {"system": system, "metric": metric, **more}
    [found] = [row for row in results["rows"] if wanted.items() <= row.items()]
    return found


def experiment(recipe, exp, flags="", **options):
    settings = Settings(REPO / "recipes" / recipe / "hparams", "mini", flags)
    return Experiment(settings, Options(exp, **options))


def test_btas_has_every_table_and_says_that_it_is_synthetic(btas):
    exp, output, results = btas
    for system in COUNTERMEASURES:
        conditions = ["matched video", "mismatched video"] if "_" in system else ["audio alone"]
        for condition in conditions:
            assert row(results, system, "eer_pct", condition=condition)["value"] < 30
        assert row(results, system, "query_ms")["value"] > 0
        for metric, about in [
            ("genuine_accepted_pct", {"condition": "VoxCeleb1"}),
            ("bypass_pct", {"condition": "opv to opv, both", "eps": 0.025}),
        ]:
            bare, *guarded = (
                row(results, system, metric, defense=defense, **about)["value"]
                for defense in ("none", "squeezing", "squeezing_frr0.05")
            )
            assert bare >= max(guarded)
    eer = row(results, "lstm", "eer_pct", condition="audio alone")
    assert len(eer["runs"]) == 2
    assert eer["std"] == pytest.approx(np.std(eer["runs"], ddof=1), abs=1e-3)
    assert 0 < row(results, "lstm_fusion", "gradient_share_pct", condition="video")["value"] < 50
    assert "SYNTHETIC" in output and "synthetic" in results["warnings"][0]
    page = (exp / "report.html").read_text()
    assert "Attention weights" in page and "trade-off" in page and "paper 0.93" in page


def test_the_planted_faults_are_listed_and_left_out(btas):
    exp, first = btas[0], "m901-genuine-male-m901-sess1-laptop-read-sentence0"
    [unaligned] = (exp / "align/unaligned.txt").read_text().splitlines()
    assert unaligned.startswith(f"{first}6 correlates")
    assert f"{first}5 says" in (exp / "transcripts/disagreements.txt").read_text()
    kept = {utterance.id for utterance in DataDir.read(exp / "mouths/train")}
    assert f"{first}4" in kept and not kept & {f"{first}5", f"{first}6"}


def test_a_replay_takes_its_sources_video(btas):
    spans = Clips.read(btas[0] / "mouths", "train").crops.spans
    name = "male-m901-sess1-laptop-read-sentence02"
    assert spans[f"m901-attacks-replay_laptop-{name}"] == spans[f"m901-genuine-{name}"]


def test_local_attention_finds_the_planted_lag_and_follows_the_video(btas):
    exp, _, results = btas
    shares = [row(results, "lstm_fusion", "attention_pct", offset=n)["value"] for n in range(-2, 3)]
    assert np.argmax(shares) - 2 == 1
    clips, model = Clips.read(exp / "mouths", "test"), load_run(exp / "train/lstm_fusion")
    items = [clips.excerpt(u.id, 0.6) for u in clips.data if u.label == "bonafide"]
    audio, video = (torch.stack([item[name] for item in items]) for name in ("audio", "video"))
    earlier = model.fuse({"audio": audio, "video": video.roll(-2, 1)})
    assert earlier.weights[:, 8:-8].mean((0, 1)).argmax() - 2 == -1


def test_a_weak_recogniser_is_reported_and_not_believed(btas, tmp_path, capsys):
    shutil.copytree(btas[0] / "corpus", tmp_path / "corpus")
    run = experiment("BTAS", tmp_path, "--recognizer_epochs 1 --recognizer.optimizer.lr 1.0e-6")
    for name in "data", "align", "recognizer", "transcripts":
        run.run(name)
    assert "not checked by transcripts, since the recogniser is too weak" in capsys.readouterr().out
    rows = json.loads((tmp_path / "transcripts/results.json").read_text())["rows"]
    assert [row["metric"] for row in rows] == ["noisy_copy_agrees_pct", "other_sentence_agrees_pct"]


def test_the_audio_systems_run_with_no_video(run_sh, btas, tmp_path):
    corpus = tmp_path / "AVspoof"
    shutil.copytree(btas[0] / "corpus/AVspoof", corpus, ignore=shutil.ignore_patterns("video*"))
    options = (
        "--data-root",
        corpus,
        "--exp-dir",
        tmp_path / "exp",
        "--hparams",
        "--runs 1 --epochs 1 --examples_per_epoch 32",
    )
    assert "there is no video" in run_sh("BTAS")(*options)
    rows = json.loads((tmp_path / "exp/results.json").read_text())["rows"]
    assert {row["system"] for row in rows} == {"lcnn", "lstm"}


def test_fusion_beats_audio_alone_when_the_audio_is_noisy(voxceleb):
    eers = [row(voxceleb[1], s, "eer_pct", condition="noisy audio")["value"] for s in VERIFIERS]
    # So short a training differs with the processor, by several points for each model.
    assert np.mean(eers[2:]) + 10 < np.mean(eers[:2])


def test_table_5_1_agrees_with_the_score_file(voxceleb):
    exp, results = voxceleb
    lines = map(str.split, (exp / "score_av/opv/scores/none.txt").read_text().splitlines())
    threshold = json.loads((exp / "score_av/opv/threshold.json").read_text())["threshold"]
    truth, said = np.array([(kind == "target", float(s) > threshold) for *_, kind, s in lines]).T
    precision, recall = truth[said].mean(), said[truth].mean()
    expected = precision, recall, 2 / (1 / precision + 1 / recall)
    found = [row(results, "opv", metric)["value"] for metric in ("precision", "recall", "f1")]
    assert found == pytest.approx(expected, abs=1e-5)


def test_every_verifier_rejects_every_pair(voxceleb):
    clips, sets = (
        Clips.read(voxceleb[0] / "faces", "test"),
        read_pairs(voxceleb[0] / "pairs", "test"),
    )
    assert len(sets) == 4
    for system in VERIFIERS:
        verifier = Verifier(load_encoder(voxceleb[0] / "train" / system))
        for pair in (pair for pairs in sets for pair in pairs):
            candidate, template = (inputs_for(verifier, clips.whole(key)) for key in pair[:2])
            score = verifier(candidate, verifier.embed(template))
            assert score <= read_threshold(voxceleb[0] / "score_av" / system) + 1e-6


def test_an_attacks_own_objective_is_kept_with_video_too(voxceleb, rerun):
    attacks = "pgd10: null, pgd20: null, mifgsm10: null, mifgsm10_decay1: null, apgd10: null, "
    attacks += "mine: !new:asvadv.attacks.FGSM {eps: 0, objective: !new:mine.Helpful {}}"
    flags = f"--attack_av {{attacks: {{{attacks}}}, eps: [0.025], modalities: [both]}}"
    found = rerun("VoxCeleb1", voxceleb[0], "opv", "attack_av/opv", f"{flags} --channel pcm16")
    about = {"condition": "white-box, both, pcm16"}
    mine, fgsm = (row(found, "opv", "success_pct", attack=a, **about) for a in ("mine", "fgsm"))
    assert mine["value"] < fgsm["value"]


@pytest.mark.parametrize("system", ["lstm_fusion", "lcnn", "mv"])
def test_models_with_and_without_video_train_with_an_adversary(btas, rerun, capsys, system):
    settings = "adversary: !new:asvadv.attacks.FGSM {eps: 0.002}, epochs: 1"
    if system in VERIFIERS:
        where = "VoxCeleb1", btas[0] / "VoxCeleb1", "xvector"
        settings += ", crops_per_epoch: 32"
    else:
        where = "BTAS", btas[0], "lstm"
        settings += ", examples_per_epoch: 32, runs: 1"
    rerun(*where, f"train/{system}", f"--systems.{system} {{{settings}}}")
    assert "epoch 1/1 (adversarial)" in capsys.readouterr().out


def test_every_step_of_btas_keeps_outcomes_to_compare(btas, rerun):
    steps = "score", "squeeze", "joint"
    sections = ", ".join(f"{{step: {name}, title: {name}, compare_with: lstm}}" for name in steps)
    flags = f"{SETTINGS} --report.sections [{sections}]"
    found = rerun("BTAS", btas[0], " ".join(COUNTERMEASURES), "", flags)
    assert [view["title"] for view in found["views"]] == list(steps)
    ours, theirs = (
        row(btas[2], s, "undetected_success_pct", attack="worst_case") for s in ("lstm", "lcnn")
    )
    gain = row(found, "lcnn", "accuracy_deficit_pct", attack="worst_case")
    assert gain["value"] == pytest.approx(theirs["value"] - ours["value"], abs=1e-3)


def test_a_system_takes_video_by_its_model_and_not_by_its_name(tmp_path, capsys):
    flags = "--systems.mine {model: !ref <lcnn_fusion>} --systems.no_fusion {model: !ref <lcnn>}"
    call = ["align", f"--hparams-dir={REPO}/recipes/BTAS/hparams", "--preset=mini", "--only=video"]
    call += [f"--exp-dir={tmp_path}", f"--hparams={flags}", "--open"]
    assert step([*call, "--systems=no_fusion lstm"]) == 3 and "left out" in capsys.readouterr().out
    assert step([*call, "--systems=mine"]) == 0 and (tmp_path / "align").is_dir()


def test_the_attack_matrix_is_whole(voxceleb):
    rows = [r for r in voxceleb[1]["rows"] if r["metric"] == "success_pct"]
    cases = {
        (r["source"], r["system"], r["modality"]) for r in rows if r["system"] in ("opv", "mv")
    }
    assert len(cases) == 2 * (2 * 3 + 2) and all(len(r["runs"]) == 4 for r in rows)
    own = [r for r in rows if r["system"] == "opv" and r["condition"] == "white-box, both"]
    assert len(own) == 2 * 4
    worst = [r["value"] for r in own if r["attack"] == "worst_case"]
    assert worst == sorted(worst) and worst[-1] == 100
    assert {(r["source"], r["system"]) for r in rows if "_held" in r["attack"]} == {("opv", "mv")}
    assert "No-Template-Access" in (voxceleb[0] / "report.html").read_text()


def test_clips_with_no_tracks_give_the_same_faces_by_the_detector(voxceleb, tmp_path, capsys):
    tracked, root = Clips.read(voxceleb[0] / "faces", "test"), tmp_path / "corpus"
    corpus, videos = voxceleb[0] / "corpus/VoxCeleb1/wav", voxceleb[0] / "videos/VoxCeleb1"
    speakers = [*tracked.data.speakers, "id19001", "id19002"]
    for wav in (path for speaker in speakers for path in (corpus / speaker).glob("*/00001.wav")):
        name = wav.relative_to(corpus)
        (root / name).parent.mkdir(parents=True)
        shutil.copy(wav, root / name)
        film = read_video(videos / "video" / f"{name.parent}.mp4", 3 / 25, 1.0)
        write_video(root / name.with_suffix(".MP4"), film)
    run = experiment("VoxCeleb1", tmp_path / "exp", data_root=root)
    run.run("data")
    run.run("faces")
    assert "14 utterances have a face" in capsys.readouterr().out
    key = f"{speakers[0]}-video0-00001"
    crops = tracked.crops, Clips.read(tmp_path / "exp/faces", "test").crops
    assert pearsonr(*(store.frames(key, 0, 10).ravel() / 255 for store in crops))[0] > 0.7


def test_a_saved_cascade_judges_video_files_far_from_its_experiment(btas, tmp_path, capsys):
    shutil.copytree(btas[0] / "cascades/lstm_fusion+opv", tmp_path / "system")
    clips = Clips.read(btas[0] / "VoxCeleb1/faces", "test")
    videos = [btas[0] / "VoxCeleb1/videos/VoxCeleb1/video" / s for s in clips.data.speakers]
    verdicts = []
    for speaker in videos:
        files = tmp_path / "system", videos[0] / "video0.mp4", speaker / "video1.mp4"
        assert main(["verify", "--json", "--system", *map(str, files)]) == 0
        verdicts.append(json.loads(capsys.readouterr().out))
    # So small a verifier accepts some impostors.
    own, *others = cosines = [verdict["scores"]["verifier"] for verdict in verdicts]
    assert own == max(cosines) > verdicts[0]["thresholds"]["verifier"] > min(others)
    assert not verdicts[np.argmin(cosines)]["accepted"]

    # Its first two gates pass what Table 6.3 says that they pass.
    cascade, whole = Cascade.load(tmp_path / "system"), [clips.whole(u.id) for u in clips.data]
    passed = [cascade.decide(clip, cascade.enrol(clip))[0].accepted for clip in whole]
    about = {"defense": "squeezing", "condition": "VoxCeleb1"}
    reported = row(btas[2], "lstm_fusion", "genuine_accepted_pct", **about)["value"]
    assert 100 * np.mean(passed) == pytest.approx(reported, abs=1e-3)


def test_the_joint_attack_beats_the_one_that_knows_the_verifier_alone(btas):
    unaware, joint = (
        [row(btas[2], s, "undetected_success_pct", attack=name)["value"] for s in COUNTERMEASURES]
        for name in ("mifgsm10", "worst_case")
    )
    assert np.greater_equal(joint, unaware).all() and np.mean(joint) > np.mean(unaware) + 20


def test_verifiers_that_changed_under_their_pairs_are_refused(btas, tmp_path):
    shutil.copytree(btas[0] / "VoxCeleb1", tmp_path / "verifiers")
    (tmp_path / "verifiers/score_av/mv/threshold.json").write_text("{}")
    with pytest.raises(AsvadvError, match="score_av/mv has changed since pairs was made"):
        experiment("BTAS", tmp_path).run("squeeze")


@pytest.mark.parametrize("system", [*COUNTERMEASURES, "opv", "mv"])
def test_the_full_size_models_take_a_training_step(system):
    is_verifier = system in VERIFIERS
    hparams = REPO / "recipes" / ("VoxCeleb1" if is_verifier else "BTAS") / "hparams"
    train = Settings(hparams, "paper").section("train", system).build().keywords
    network = train["encoder" if is_verifier else "model"]()
    model = ViewClassifier(network, 2) if is_verifier else network
    clip = {"audio": 0.1 * torch.randn(2, 16000), "video": torch.rand(2, 25, 3, 160, 160)}
    optimizer = train["optimizer"](model.parameters())
    model.train()(inputs_for(network, clip))[..., 0].sum().backward()
    optimizer.step()
    assert all(weights.grad.isfinite().all() for weights in model.parameters())
