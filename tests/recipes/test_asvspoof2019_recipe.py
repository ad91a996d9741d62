"""run.sh as users call it: from another directory, with awkward paths."""

import json
import shutil

import numpy as np
import pytest
import torch

from asvadv.audit import audit
from asvadv.cli.main import main
from asvadv.corpora.synthetic_spoofs import synthesize
from asvadv.data import DataDir, FeatureStore
from asvadv.experiment.settings import Settings
from asvadv.loaders.base import load

SYSTEMS = ["standard", "vgg_standard", "pgd10_at", "vgg_pgd10_at"]
FILTERS = ["median", "mean", "gaussian"]
METRICS = ["accuracy_pct", "spoof_accepted_pct", "bonafide_rejected_pct", "eer_pct"]
METRICS += ["min_tdcf_legacy", "min_tdcf_revised"]
# The suite would take most of the time. LibriSpeech's mini has its long runs, and two tests below
# have it against a hardened system, and in stage 6.
NO_FILTERS = "defenses: !new:builtins.dict {}"
SETTINGS = (
    f"--save_audio true --ensemble.long_run 0 --waveform_attacks {{ensemble: null, {NO_FILTERS}}} "
    "--systems.pgd10_at.ensemble null --systems.vgg_pgd10_at.ensemble null"
)


@pytest.fixture(scope="module")
def recipe(run_sh):
    return run_sh("ASVspoof2019")


@pytest.fixture(scope="module")
def mini(recipe, tmp_path_factory):
    exp = tmp_path_factory.mktemp("mini") / "JOB's $exp é"
    output = recipe("--exp-dir", exp, "--nj", "2", "--hparams", SETTINGS)
    return exp, output, json.loads((exp / "results.json").read_text())


def figure(results, system, attack, defense="none", metric="accuracy_pct", domain="features"):
    [row] = [
        row
        for row in results["rows"]
        if (row["system"], row["attack"], row["defense"]) == (system, attack, defense)
        and (row["metric"], row.get("domain", domain)) == (metric, domain)
        and (domain != "features" or row["eps"] in (0, 5) or "domain" not in row)
    ]
    return row["value"]


def test_mini_shows_collapse_false_comfort_from_filters_and_adversarial_training(mini):
    exp, output, results = mini
    for plain, hardened in ("standard", "pgd10_at"), ("vgg_standard", "vgg_pgd10_at"):
        assert min(figure(results, system, "none") for system in (plain, hardened)) >= 75
        assert figure(results, hardened, "pgd10") >= figure(results, plain, "pgd10") + 30
        assert figure(results, plain, "wave20", domain="waveform") <= 50
        assert figure(results, plain, "pgd10_aware", "mean") < figure(
            results, plain, "pgd10", "mean"
        )
    assert "SYNTHETIC" in output and "synthetic" in results["warnings"][0]
    assert "| standard + median " in output and "Table 3" in output
    page = (exp / "report.html").read_text()
    assert "paper 82.39" in page and page.count("<audio") == 2 * len(SYSTEMS)


def test_every_condition_has_every_figure(mini):
    results = mini[2]
    for system in SYSTEMS:
        for defense in "none", *FILTERS:
            attacks = ["none", "pgd10", "mifgsm20", "worst_case"]
            attacks += ["pgd10_aware", "mifgsm20_aware"] * (defense != "none")
            table = [[figure(results, system, a, defense, m) for m in METRICS] for a in attacks]
            for accuracy, accepted, rejected, *_ in table:  # the classes are of one size
                assert accuracy == pytest.approx(100 - (accepted + rejected) / 2, abs=1e-3)
                assert accuracy >= figure(results, system, "worst_case", defense)
    assert all(row.get("max_linf", 0) <= row["eps"] for row in results["rows"])


def test_the_operating_point_lies_where_the_sweep_passes_the_papers_accuracy(mini):
    def bare(step):
        rows = json.loads((mini[0] / step / "standard/results.json").read_text())["rows"]
        own = (r for r in rows if (r["metric"], r["defense"]) == ("accuracy_pct", "none"))
        return {row["eps"]: row["value"] for row in own}

    swept, point = bare("budget_sweep"), max(bare("operating_point"))
    assert [*swept] == [0, 0.25, 0.5, 1, 5] and swept[5] == figure(mini[2], "standard", "pgd10")
    assert swept[max(eps for eps in swept if eps < point)] > 43
    assert swept[min(eps for eps in swept if eps >= point)] <= 43
    adaptive = (r for r in mini[2]["rows"] if (r["attack"], r["eps"]) == ("pgd10_aware", point))
    assert {row["defense"] for row in adaptive} == set(FILTERS)


def test_the_ensemble_finds_what_algorithm_1_misses(recipe, mini, tmp_path):
    exp = shutil.copytree(mini[0], tmp_path / "copy")
    weak = f"--ensemble.long_run 0 --feature_attacks {{attacks: {{mifgsm: null}}, {NO_FILTERS}}}"
    stage = "--stage", "5", "--stop-stage", "5"
    recipe("--exp-dir", exp, "--systems", "pgd10_at", *stage, "--hparams", weak)
    folder = exp / "feature_attacks/pgd10_at/scores"
    labels = np.loadtxt(folder / "none.none.txt", str, usecols=2)
    misleading = np.where(labels == "spoof", 1, -1)
    worst, listed = (
        np.loadtxt(folder / f"{attack}.none.txt", usecols=3) * misleading
        for attack in ("worst_case", "pgd10")
    )
    assert (worst >= listed).all() and (worst > listed).any()


def test_the_audit_takes_a_trained_system(mini, tmp_path):
    exp, _, results = mini
    options = {"task": "cm", "eps": 16 / 32768, "quick": True, "progress": False}
    found = audit(exp / "train/standard", exp / "data/test", out=tmp_path, **options)
    assert figure(found, "standard", "none") == figure(results, "standard", "none")
    wave = figure(results, "standard", "wave20", domain="waveform")
    assert figure(found, "standard", "worst_case") <= wave


def test_score_files_give_the_reported_figures(mini, capsys):
    exp, _, results = mini
    scores = exp / "feature_attacks/pgd10_at/scores/pgd10_aware.median.txt"
    [asv] = exp.glob("corpus/LA/*asv_scores/*dev*")
    assert scores.read_text().split()[:3] == ["LA_D_0000000", "-", "bonafide"]
    assert main(["score", "cm", str(scores), "--asv-scores", str(asv), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    for metric in METRICS[3:]:
        reported = figure(results, "pgd10_at", "pgd10_aware", "median", metric)
        assert figures[metric] == pytest.approx(reported, abs=1e-4)


def test_saved_audio_is_whole_16_bit_steps_and_scores_as_reported(mini):
    exp = mini[0]
    job = exp / "waveform_attacks/standard"
    saved, clean = DataDir.read(job / "audio/wave20.none"), DataDir.read(exp / "data/test")
    for utterance in saved:
        change = 32768 * (saved.load_audio(utterance.id) - clean.load_audio(utterance.id))
        assert np.array_equal(change, change.round()) and 0 < abs(change).max() <= 16
    model = load(exp / "train/standard", "cm").model
    alone = {
        u.id: model(torch.from_numpy(saved.load_audio(u.id))[None]).diff().item() for u in saved
    }
    lines = map(str.split, (job / "scores/wave20.none.txt").read_text().splitlines())
    assert alone == pytest.approx({key: float(score) for key, *_, score in lines}, abs=0.01)


def test_a_rerun_does_nothing_and_adversarial_training_stops_on_convergence(recipe, mini, tmp_path):
    exp = mini[0]
    again = recipe("--exp-dir", exp, "--hparams", SETTINGS, "--stop-stage", "4")
    assert again.count("already done") == 9 and "epoch 1" not in again
    shutil.copytree(exp, tmp_path / "copy")
    impatient = "--adversarial_epochs 30 --ramp_epochs 0 --patience 1 --tolerance 0.99"
    output = recipe(
        *("--exp-dir", tmp_path / "copy", "--systems", "pgd10_at", "--hparams", impatient),
        *("--stage", "3", "--stop-stage", "4"),
    )
    assert "train/standard: already done" in output and "converged after 2 of 30 epochs" in output


def test_systems_are_compared_and_the_report_finds_the_same_worst_case(mini, rerun):
    section = "{step: feature_attacks, title: Gain, compare_with: pgd10_at, worst_case: true}"
    flags = f"{SETTINGS} --report.sections [{section}]"
    found = rerun("ASVspoof2019", mini[0], "standard pgd10_at", "", flags)
    for attack, defense in ("pgd10", "none"), ("worst_case", "mean"):
        ours, theirs = (figure(mini[2], name, attack, defense) for name in ("pgd10_at", "standard"))
        gain = figure(found, "standard", attack, defense, "accuracy_deficit_pct")
        assert gain == pytest.approx(ours - theirs, abs=1e-3)
    assert {r["method"] for r in found["rows"] if r["attack"] == "pgd10"} == {"targeted BIM"}


def test_a_countermeasure_on_waveforms_is_trained_and_attacked_through_a_channel(mini, rerun):
    flags = (
        "--systems.wave {model: !name:asvadv.models.SpeakerCNN '', epochs: 1, "
        "examples_per_epoch: 16, train: {waveform_seconds: 0.3, adversary: !ref <wave>}} "
        "--wave.steps 2 --channel pcm16 --filters {median: null, gaussian: null} "
        "--ensemble {steps: 2, queries: 0, long_run: 0, extra: {mine: 'mine:offset'}}"
    )
    jobs = "train/wave feature_attacks/wave waveform_attacks/wave examples/wave"
    rows = rerun("ASVspoof2019", mini[0], "wave", jobs, flags)["rows"]
    assert {row["attack"] for row in rows} == {"none", "wave2", "wave2_aware", "worst_case"}
    assert {(r["condition"], r["adversarially_trained"]) for r in rows} == {("pcm16", True)}


def test_pa_with_863_bins_and_missing_audio(recipe, tmp_path):
    synthesize(tmp_path, "PA", 8, 0.3, seed=0)
    for number in 1, 2, 3, 4:
        (tmp_path / f"PA/ASVspoof2019_PA_dev/flac/PA_D_000000{number}.flac").unlink()
    arguments = "--data-root", tmp_path, "--exp-dir", tmp_path / "exp", "--stop-stage", "2"
    missing = "4 of the 8 dev utterances have no audio under ASVspoof2019_PA_dev: PA_D_0000001, "
    refusal = recipe("--preset", "paper", *arguments, "--hparams", "--track PA", fails=True)
    assert missing in refusal and "--allow_missing true" in refusal
    output = recipe("--preset", "small", *arguments, "--hparams", "--track PA --bins 863")
    assert missing in output and "dev protocol lists 4/4" in output
    features = FeatureStore(tmp_path / "exp/features/test/feats.scp")
    assert [matrix.shape for matrix in features.values()] == [(600, 863)] * 4


def test_real_files_are_prepared(recipe, real_data, tmp_path):
    root = real_data / "ASVspoof2019"
    output = recipe(
        "--preset", "small", "--data-root", root, "--exp-dir", tmp_path, "--stop-stage", "1"
    )
    assert "52 bona fide and 52 spoof utterances, and tested on 50 bona fide and 51 spoof" in output
    assert (tmp_path / "data/test/asv_rates.json").exists()


def test_without_the_corpus_the_recipe_says_where_it_is(recipe, tmp_path):
    assert "datashare" in recipe("--preset", "small", "--exp-dir", tmp_path, fails=True)


@pytest.mark.parametrize("system", ["vgg_standard", "senet34_pgd10_at"])
def test_the_papers_full_size_models_take_a_training_step(repo, system):
    settings = Settings(repo / "recipes/ASVspoof2019/hparams", "paper")
    train = settings.section("train", system).build().keywords
    model, labels = train["model"](n_classes=2), torch.tensor([0])
    assert sum(map(torch.numel, model.parameters())) > (128e6 if "vgg" in system else 1.3e6)
    features = settings.section("front_end").build()(0.1 * torch.randn(1, 16000))
    assert features.shape == (1, 600, 257)
    if "adversary" in train:
        features = train["adversary"](model, features, 1 - labels)
    optimizer = train["optimizer"](model.parameters())
    first = next(model.parameters())
    before = first.detach().clone()
    torch.nn.functional.cross_entropy(model(features), labels).backward()
    optimizer.step()
    assert first.isfinite().all() and not torch.equal(first, before)
