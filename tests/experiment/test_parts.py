import os
from itertools import chain

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.experiment import record
from asvadv.experiment.job import Options, Share
from asvadv.experiment.parts import in_parts
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings
from asvadv.steps.train.fitting import own_batches

STEPS = """
done = []

def source(job, text):
    (job.folder / "out").write_text(text)

def spell(job):
    text = (job.input("source") / "out").read_text()
    found = job.gather(text, lambda letter: done.append(letter) or letter.upper())
    (job.folder / "out").write_text("".join(found))
"""
BASE = "source: !name:part_steps.source {text: abcde}\nspell: !name:part_steps.spell"


@given(st.integers(0, 3000), st.integers(1, 9))
def test_parts_cover_everything_in_whole_units(count, unit):
    parts = in_parts(range(count), unit)
    assert list(chain(*parts)) == list(range(count)) and len(parts) <= 200
    assert all(len(part) % unit == 0 for part in parts[:-1])


def test_parts_are_reused_unless_an_input_has_changed(tmp_path, monkeypatch):
    for name, text in {"part_steps.py": STEPS, "base.yaml": BASE, "mini.yaml": ""}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    from part_steps import done

    def experiment():
        return Experiment(Settings(tmp_path, "mini"), Options(tmp_path / "exp"))

    experiment().run("source")
    experiment().open("spell")
    experiment().do_share("spell", Share(1, 2))
    assert done == ["b", "d"] and not (tmp_path / "exp/spell/out").exists()
    (tmp_path / "exp/source/out").write_text("vwxyz")
    experiment().do_share("spell", Share(0, 3))
    experiment().run("spell")
    assert "".join(done) == "bdvywxz" and (tmp_path / "exp/spell/out").read_text() == "VWXYZ"
    assert not (tmp_path / "exp/spell/.parts").exists()


def test_a_large_folder_is_hashed_again_only_when_touched(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / name).write_text("1234")
    plain = record.digest_folder(tmp_path, contents=True)
    monkeypatch.setattr(record, "_MOST_HASHED_BYTES", 5)
    assert record.digest_folder(tmp_path, contents=True) == plain
    with monkeypatch.context() as patch:
        patch.setattr(record, "_contents", None)
        assert record.digest_folder(tmp_path, contents=True) == plain
    before = (tmp_path / "a").stat().st_ctime_ns
    (tmp_path / "a").write_text("4321")
    while (tmp_path / "a").stat().st_ctime_ns == before:
        os.utime(tmp_path / "a")
    assert record.digest_folder(tmp_path, contents=True) != plain


@given(st.integers(12, 100), st.sampled_from([2, 3, 6]))
def test_processes_share_each_batch_of_a_lone_process(examples, processes):
    shares = [own_batches(examples, 12, rank, processes) for rank in range(processes)]
    together = [list(chain(*step)) for step in zip(*shares, strict=True)]
    assert together == own_batches(examples, 12, 0, 1)


def test_a_batch_that_cannot_be_shared_is_refused():
    with pytest.raises(AsvadvError, match="batch_size 12 must give each of the 5 processes"):
        own_batches(100, 12, 0, 5)
