import pytest

from asvadv import AsvadvError
from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings

STEPS = """
calls = []

def source(job, text):
    calls.append("source")
    if root := job.data_root():
        job.watch(root)
    (job.folder / "out").write_text(text)

def repeat(job, times):
    calls.append("repeat")
    text = (job.input("source") / "out").read_text()
    with (job.folder / "out").open("a") as file:
        file.write(text * times)
    if (job.options.exp_dir / "crash").exists():
        raise KeyboardInterrupt
"""
BASE = """
text: a
times: 2
source: !name:toy_steps.source {text: !ref <text>}
repeat: !name:toy_steps.repeat {times: !ref <times>}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the toy steps, and returns those that were really called."""
    for name, text in {"toy_steps.py": STEPS, "base.yaml": BASE, "mini.yaml": ""}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    from toy_steps import calls

    def run(flags="", steps=("source", "repeat"), **options):
        calls.clear()
        for step in steps:
            Experiment(Settings(tmp_path, "mini", flags), Options(tmp_path / "exp", **options)).run(
                step
            )
        return list(calls)

    return run


def test_finished_work_is_skipped_and_a_change_redoes_what_depends_on_it(run, tmp_path, capsys):
    assert run() == ["source", "repeat"]
    assert run() == []
    assert run("--times 3") == ["repeat"]
    assert "times was 2 and is now 3" in capsys.readouterr().out
    assert run("--times 3 --text b") == ["source", "repeat"]
    assert (tmp_path / "exp/repeat/out").read_text() == "bbb"


def test_superseded_work_is_kept_and_taken_back(run, tmp_path):
    run()
    run("--text b")
    assert run() == []
    assert (tmp_path / "exp/repeat/out").read_text() == "aa"


def test_a_later_stage_refuses_missing_or_outdated_input(run):
    with pytest.raises(AsvadvError, match="source has not been run"):
        run(steps=["repeat"])
    run()
    with pytest.raises(AsvadvError, match=r"source is out of date \(text was 'a' and is now 'b'\)"):
        run("--text b", steps=["repeat"])
    assert run() == []


def test_a_file_edited_by_hand_is_kept_and_noticed(run, tmp_path):
    run()
    (tmp_path / "exp/source/out").write_text("z")
    assert run() == ["repeat"] and (tmp_path / "exp/repeat/out").read_text() == "zz"


def test_a_changed_corpus_is_noticed(run, tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    run(data_root=tmp_path / "a")
    (tmp_path / "a/new.flac").touch()
    assert run(data_root=tmp_path / "a") == ["source"]
    with pytest.raises(AsvadvError, match="--data-root has changed"):
        run(steps=["repeat"], data_root=tmp_path / "b")


def test_interrupted_work_is_resumed_in_place(run, tmp_path):
    run(steps=["source"])
    (tmp_path / "exp/crash").touch()
    with pytest.raises(KeyboardInterrupt):
        run()
    (tmp_path / "exp/crash").unlink()
    assert run() == ["repeat"] and (tmp_path / "exp/repeat/out").read_text() == "aaaa"


def test_a_folder_of_the_users_own_is_left_alone(run, tmp_path):
    (tmp_path / "exp/source").mkdir(parents=True)
    (tmp_path / "exp/source/out").write_text("mine")
    with pytest.raises(AsvadvError, match="files that no job made"):
        run()


def test_a_setting_that_cannot_be_built_moves_nothing(run, tmp_path):
    run()
    with pytest.raises(AsvadvError, match="cannot be built"):
        run("--text !name:nowhere.nothing")
    assert (tmp_path / "exp/source/out").exists()
