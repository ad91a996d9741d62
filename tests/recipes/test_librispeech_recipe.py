"""run.sh as users call it: from another directory, with awkward paths."""

import hashlib
import io
import json
import re
import shutil
import tarfile

import pytest
import torch

from asvadv import AsvadvError
from asvadv.audit import audit
from asvadv.cli.main import main
from asvadv.corpora import librispeech
from asvadv.data import DataDir
from asvadv.evaluation.outcomes import read_outcomes
from asvadv.loaders.experiment import load_classifier

SYSTEMS = ["standard", "fgsm_at", "pgd10_at", "fs10_at", "hat10"]
TABLE_1 = ["none", "fgsm", *(f"{a}{n}" for a in ("pgd", "cw", "fs") for n in (10, 20, 40))]
ONLY_IN_THE_ABLATION = ["cw10_at", "ce_fs10_at", "ce_cw10_at", "fs_cw10_at"]
# Less than mini, for speed: only hat10 meets the suite's long runs and its black box.
SETTINGS = (
    "--save_audio true --budget_sweep.budgets [0.002, 0.01] --ensemble {long_run: 0, queries: 0} "
    "--systems.hat10.ensemble {long_run: 2, queries: 20}"
) + "".join(
    f" --systems.{name} {{crops_per_epoch: 24, epochs: 1, clean_epochs: 0}}"
    for name in ONLY_IN_THE_ABLATION
)


@pytest.fixture(scope="module")
def recipe(run_sh):
    return run_sh("LibriSpeech")


@pytest.fixture(scope="module")
def mini(recipe, tmp_path_factory):
    exp = tmp_path_factory.mktemp("mini") / "JOB's $exp é"
    output = recipe("--exp-dir", exp, "--nj", "2", "--hparams", SETTINGS)
    return exp, output, json.loads((exp / "results.json").read_text())


def accuracy(results, system, attack, eps=0.002):
    wanted = system, attack, 0 if attack == "none" else eps, "accuracy_pct"
    rows = results["rows"]
    [row] = [r for r in rows if (r["system"], r["attack"], r["eps"], r["metric"]) == wanted]
    return row["value"]


def test_mini_shows_the_undefended_model_collapse_and_hat_hold(mini):
    exp, output, results = mini
    assert min(accuracy(results, system, "none") for system in ("standard", "hat10")) >= 80
    assert accuracy(results, "standard", "pgd40") <= 15
    assert accuracy(results, "hat10", "pgd40") >= 45
    assert "SYNTHETIC" in output and "synthetic" in results["warnings"][0]
    assert str(exp / "report.html") in output


def test_the_run_ends_with_one_table_and_the_reports_path(mini):
    lines = mini[1].splitlines()
    assert sum(line.startswith("| system") for line in lines) == 1
    assert lines[-1].endswith("report.html") and any("| hat10" in line for line in lines[-6:])


def test_a_users_attack_channel_threat_model_loss_and_metric_in_the_yaml(mini, rerun, capsys):
    flags = (
        "--white_box.attacks.mine !new:mine.Offset {} --white_box.steps [10] --sweep_steps 2 "
        "--channel [pcm16, 'mine:attenuate=0.9'] --threat mine:first_half "
        "--ensemble {steps: 2, queries: 0, long_run: 0, extra: {mine: 'mine:offset'}} "
        "--systems.mine {training_loss: 'mine:twice_the_adversarial_loss', epochs: 1, "
        "clean_epochs: 0, train_steps: 1, crops_per_epoch: 24} "
        "--report.sections [{step: [white_box, audit], title: Mine, worst_case: true, "
        "metrics: [accuracy_pct, 'mine:fallen']}]"
    )
    jobs = "train/mine white_box/hat10 audit/hat10 masking/hat10 examples/hat10"
    found = rerun("LibriSpeech", mini[0], "hat10", jobs, flags)
    assert "my loss ran" in capsys.readouterr().out
    rows = {(row["attack"], row["metric"]): row for row in found["rows"]}
    assert rows["mine", "accuracy_pct"]["max_linf"] <= 0.002
    assert rows["mine", "accuracy_pct"]["condition"] == "first_half, pcm16 + attenuate=0.9"
    worst = rows["worst_case", "accuracy_pct"]["value"]
    assert rows["worst_case", "fallen"]["value"] == pytest.approx(20 * (1 - worst / 100))
    assert worst > accuracy(mini[2], "hat10", "worst_case")


def test_a_phone_line_a_fitted_pattern_and_an_attacker_without_gradients(mini, rerun, tmp_path):
    flags = (
        "--channel [noise=30, g711] --ensemble {white_box: false, queries: 60, draws: 1} "
        "--systems.line {epochs: 1, clean_epochs: 0, crops_per_epoch: 24, adversary: "
        "!new:asvadv.threats.Adversary {attack: !new:asvadv.attacks.FGSM {eps: 0.002}, "
        "channel: g711}} --report.sections [{step: audit, title: Line, worst_case: true}]"
    )
    rows = rerun("LibriSpeech", mini[0], "line", "train/line audit/line", flags)["rows"]
    assert {row["condition"] for row in rows} == {"noise=30 + g711"}
    outcomes = read_outcomes(tmp_path / "rerun/audit/line")
    assert {name for each in outcomes for name in each.tried or ()} == {"fakebob", "black_box"}
    flags = "--threat universal=epochs=1,samples=160 --report.sections [{step: audit, title: All}]"
    rows = rerun("LibriSpeech", mini[0], "standard", "audit/standard", flags)["rows"]
    assert max(row.get("max_linf", 0) for row in rows) == pytest.approx(0.002, rel=1e-3)
    [saved] = (tmp_path / "rerun/audit/standard/perturbations").iterdir()
    assert len(json.loads(saved.read_text())["victims"][""]) == 160


def test_two_comparisons_keep_their_own_numbers(mini, rerun, capsys):
    sections = ", ".join(f"{{step: audit, title: {s}, compare_with: {s}}}" for s in SYSTEMS[::4])
    flags = f"{SETTINGS} --report.sections [{sections}]"
    rerun("LibriSpeech", mini[0], " ".join(SYSTEMS), "", flags)
    shown = re.findall(r"\| pgd10_at +\| +(\S+)", capsys.readouterr().out)
    gains = [
        accuracy(mini[2], s, "audit") - accuracy(mini[2], "pgd10_at", "audit") for s in SYSTEMS[::4]
    ]
    assert list(map(float, shown)) == pytest.approx(gains)


def test_every_experiment_of_the_paper_has_its_rows(mini):
    results = mini[2]
    for system in SYSTEMS:
        table = [accuracy(results, system, attack) for attack in TABLE_1]
        assert accuracy(results, system, "worst_case") <= min(table) and max(table) == table[0]
    assert accuracy(results, "hat10", "pgd20", eps=0.01) < accuracy(results, "hat10", "pgd20")
    assert accuracy(results, "hat10", "cw40_from_fs10_at") >= accuracy(
        results, "hat10", "worst_case"
    )
    [ablation] = [view for view in results["views"] if view["title"].startswith("Figure 3")]
    assert len(ablation["systems"]) == 6 and len(results["checks"]) == 3 * len(SYSTEMS)
    assert all(check["passed"] is not None for check in results["checks"])
    for row in results["rows"]:
        assert row["ci95"][0] <= row["value"] <= row["ci95"][1] and row["defense"] == "none"
        assert row.get("max_linf", 0) <= row["eps"]


def test_one_term_with_the_weights_1_1_and_minus_3_has_its_shares_of_the_gradient(mini, rerun):
    flags = (
        "--loss_gradients {objectives: {ce: !ref <margin>, fs: !ref <margin>}, batches: 2, "
        "weights: {margin: -3}} --report.sections [{step: loss_gradients, rows: {}}]"
    )
    rows = rerun("LibriSpeech", mini[0], "hat10", "loss_gradients/hat10", flags)["rows"]
    found = {(row["metric"].partition("_")[0], row["condition"]): row["value"] for row in rows}
    assert [found["gradient", name] for name in ("ce", "fs", "margin")] == pytest.approx(
        [20, 20, 60], abs=0.01
    )
    assert found["signs", "ce"] < 1 and found["signs", "margin"] > 90


def test_the_audit_finds_no_more_than_any_attack_of_the_run(mini, tmp_path):
    exp, _, results = mini
    assert all(accuracy(results, s, "worst_case") <= accuracy(results, s, "audit") for s in SYSTEMS)
    options = {"task": "sid", "eps": 0.002, "out": tmp_path, "progress": False, "quick": True}
    with pytest.raises(AsvadvError, match=r"choose a system with --system: .*hat10"):
        audit(exp, exp / "data/test", **options)
    found = audit(exp, exp / "data/test", system="hat10", **options)
    assert accuracy(found, "hat10", "none") == accuracy(results, "hat10", "none")
    assert accuracy(found, "hat10", "worst_case") <= accuracy(results, "hat10", "pgd20")


def test_the_report_is_one_self_contained_page_that_can_be_drawn_again(mini, tmp_path):
    page = (mini[0] / "report.html").read_text()
    assert set(re.findall(r'(?:src|href)="([^:"]*)', page)) == {"data"}
    assert page.count("<audio") == 10 and "paper 78.84" in page
    assert main(["report", str(mini[0]), "--out", str(tmp_path / "again.html")]) == 0
    assert (tmp_path / "again.html").read_text() == page


def test_reported_results_hold_for_the_saved_audio(mini):
    exp, _, results = mini
    system = load_classifier(exp / "train/hat10")
    for attack in ("fgsm", "pgd10", "cw40", "fs40"):
        saved = DataDir.read(exp / f"white_box/hat10/audio/{attack}_eps0.002")
        logits = {u: system.model(torch.from_numpy(saved.load_audio(u.id))[None]) for u in saved}
        hits = [system.classes[each.argmax()] == u.speaker for u, each in logits.items()]
        assert 100 * sum(hits) / len(hits) == pytest.approx(accuracy(results, "hat10", attack))


def test_a_second_run_skips_everything_and_other_settings_are_noticed(recipe, mini):
    exp, _, results = mini
    output = recipe("--exp-dir", exp, "--hparams", SETTINGS)
    assert re.findall(r"(\S+): done in", output) == ["report"]
    assert json.loads((exp / "results.json").read_text()) == results
    assert "train/fgsm_at: epoch 1/" in (exp / "log/train.2.log").read_text()
    output = recipe("--exp-dir", exp, "--stage", "5", "--hparams", "--lr 0.5", fails=True)
    assert re.search(
        r"train/standard is out of date \(optimizer.lr was .*iteration_sweep.1.log", output
    )


def test_a_run_that_stops_early_reports_the_selected_systems(recipe, mini, tmp_path):
    exp = shutil.copytree(mini[0], tmp_path / "copy")
    options = "--systems", "hat10", "--stage", "3", "--stop-stage", "3", "--hparams", SETTINGS
    assert "white_box/hat10: already done" in recipe("--exp-dir", exp, *options)
    results = json.loads((exp / "results.json").read_text())
    assert results["views"][0]["systems"] == ["hat10"]
    assert accuracy(results, "hat10", "pgd40") == accuracy(mini[2], "hat10", "pgd40")


def test_a_system_without_a_checkpoint_is_not_scored(mini, tmp_path):
    ignore = shutil.ignore_patterns("CKPT*")
    with pytest.raises(AsvadvError, match="no checkpoint"):
        load_classifier(shutil.copytree(mini[0] / "train/hat10", tmp_path / "hat10", ignore=ignore))


def test_stage_0_downloads_and_the_paper_preset_takes_a_step(recipe, mirror, tmp_path):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as members:
        members.add(librispeech.synthesize(tmp_path, 2, 3, 0.5, 0), "LibriSpeech/train-clean-100")
    mirror.files["/train-clean-100.tar.gz"], mirror.most_bytes = archive.getvalue(), 20000
    md5 = hashlib.md5(archive.getvalue()).hexdigest()
    output = recipe(
        *("--preset", "paper", "--systems", "hat10", "--stop-stage", "2"),
        *("--exp-dir", tmp_path / "exp", "--download-dir", tmp_path / "downloads"),
        *("--hparams", f"--mirror {mirror.url} --corpus.md5 '{md5}' --epochs 1"),
    )
    assert mirror.starts[:2] == [0, 20000] and "epoch 1/1 (adversarial), lr 0.1," in output
    assert len(DataDir.read(tmp_path / "exp/data/train")) == 4


@pytest.mark.parametrize(
    ("root", "described"),
    [
        ("test-clean", "40 speakers, 720 training utterances and 80 test"),
        ("train-clean-5", "28 speakers, 112 training utterances and 28 test"),
        (".", "40 of 68 speakers, 720 training"),
    ],
)
def test_small_prepares_the_corpus_or_any_subset(recipe, real_data, tmp_path, root, described):
    options = "--preset", "small", "--exp-dir", tmp_path, "--stop-stage", "1"
    assert described in recipe("--data-root", real_data / "LibriSpeech" / root, *options)


def test_help_lists_stages_and_options(recipe):
    output = recipe("--help")
    assert re.findall(r"^  (\d)  ", output, re.MULTILINE) == list("0123456789")
    for option in [
        "preset",
        "data-root",
        "exp-dir",
        "stage",
        "stop-stage",
        "nj",
        "ngpu",
        "hparams",
        "systems",
    ]:
        assert f"  --{option} " in output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--epochs", "3"], "no option '--epochs'"),
        (["--stage"], "needs a value"),
        (["--stage", "two"], "whole number"),
        (["--stage=12"], "no stage from 12"),
        (["--preset", "huge"], "no preset 'huge'"),
        (["--data-root", "nowhere"], "no such directory"),
        (["--systems", "standard hat"], "did you mean 'hat10'"),
        (["--hparams", "--epoch 3"], "did you mean 'epochs'"),
    ],
)
def test_a_mistake_is_one_line_before_any_stage(recipe, tmp_path, arguments, cause):
    [line] = recipe("--exp-dir", tmp_path, *arguments, fails=True).splitlines()
    assert cause in line
