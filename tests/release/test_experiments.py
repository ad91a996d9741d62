"""An experiment that a release stored goes on, with its copied recipe and with today's."""

import hashlib
import json

import pytest

from . import surface
from .stored import Experiment, assert_has_rows, asvadv, written

ALL_DONE = 3


@pytest.fixture(params=["copied", "current"])
def recipes(request, root, repo):
    return (root if request.param == "copied" else repo) / "recipes"


def assert_nothing_was_redone(experiment):
    assert not (experiment.folder / "superseded").exists()
    assert [
        p for job in experiment.plan["finished"] for p in written(experiment.folder / job)
    ] == []


def assert_went_on(experiment, rows):
    """Attacks and training magnify rounding, so only the stored results must be the same."""
    assert_nothing_was_redone(experiment)
    assert_has_rows(rows, experiment.plan["later_rows"], compare=[])
    stored = [row for row in experiment.plan["stored_rows"] if row["attack"] != "worst_case"]
    assert_has_rows(rows, stored)


def assert_training_resumes(experiment):
    steps, moved = experiment.resume()
    assert steps == experiment.plan["steps_left"]
    assert moved == pytest.approx(experiment.plan["weights_moved"], rel=0.02)


def test_it_goes_on_with_the_current_recipe(root, expected, repo, recipe):
    experiment = Experiment(root, recipe, expected["experiments"][recipe], repo / "recipes")
    assert experiment.run(*experiment.plan["finished"]) == 0
    assert_training_resumes(experiment)
    experiment.run(*experiment.plan["later"])
    assert_went_on(experiment, experiment.report())


def test_it_goes_on_with_its_copied_recipe(root, expected, recipe):
    experiment = Experiment(root, recipe, expected["experiments"][recipe], root / "recipes")
    (experiment.folder / "results.json").unlink()
    assert_has_rows(experiment.report(), experiment.plan["stored_rows"])
    assert_training_resumes(experiment)
    assert_nothing_was_redone(experiment)


def test_its_results_are_drawn_and_its_model_is_audited(root, expected, recipe):
    plan, folder = expected["experiments"][recipe], root / "exp" / recipe
    clean = [row for row in plan["audit_rows"] if row["attack"] == "none"]
    assert_has_rows(json.loads(asvadv(root, plan["audit"]))["rows"], clean)
    asvadv(root, f"report @ROOT@/exp/{recipe}")
    assert plan["stored_rows"][0]["system"] in (folder / "report.html").read_text()


def test_the_copied_run_sh_finishes_it(root, expected):
    plan = expected["experiments"]["LibriSpeech"]
    experiment = Experiment(root, "LibriSpeech", plan, root / "recipes")
    options = [*experiment.options, "--systems", plan["systems"], "--stop-stage", "3"]
    done = surface.run_sh(experiment.recipe, *options)
    assert done.returncode == 0, done.stdout
    assert "train/standard: already done" in done.stdout
    assert_nothing_was_redone(experiment)
    rows = json.loads((experiment.folder / "results.json").read_text())["rows"]
    assert_has_rows(rows, plan["stored_rows"])
    assert_has_rows(rows, [r for r in plan["later_rows"] if r["system"] == "fgsm_at"], compare=[])


def test_run_sh_starts_no_processes_for_a_finished_training(root, expected, recipes):
    experiment = Experiment(root, "LibriSpeech", expected["experiments"]["LibriSpeech"], recipes)
    options = [
        *experiment.options,
        "--systems",
        "standard",
        "--stop-stage",
        "2",
        "--num-nodes",
        "2",
    ]
    done = surface.run_sh(experiment.recipe, *options)
    assert done.returncode == 0 and "train/standard: already done" in done.stdout, done.stdout
    assert list(experiment.folder.glob("log/train*")) == []


@pytest.mark.parametrize("preset", ["mini", "small", "paper"])
def test_every_job_of_a_preset_still_counts_as_done(root, repo, recipe, preset, capsys):
    """Today's YAML gives each step, system and detector the settings that the release recorded.

    The planted job ``corpus`` has all the others as inputs, so that one call checks them all.
    """
    records = json.loads((root / "jobs.json").read_text())[recipe][preset]
    empty = hashlib.sha256().hexdigest()
    records["corpus"]["inputs"] = dict.fromkeys(records.keys() - {"corpus"}, empty)
    plan = {"hparams": "", "data_root": None, "systems": "standard"}
    experiment = Experiment(root / "planted", recipe, plan, repo / "recipes")
    for name, record in records.items():
        (experiment.folder / name).mkdir(parents=True, exist_ok=True)
        (experiment.folder / name / "job.json").write_text(json.dumps(record | {"finished": True}))
    (experiment.folder / "corpus/work").touch()  # so that the runner says why it is superseded
    status = experiment.call("corpus", f"--preset={preset}", "--open")
    assert status == ALL_DONE, capsys.readouterr()
