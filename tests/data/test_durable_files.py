"""What is renamed into place has reached the disk first."""

import errno
import os

import pytest

from asvadv.files import replacing, write_text


@pytest.fixture
def events(monkeypatch):
    """The inodes that are synced, and the renames, in their order."""
    seen, replace = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), seen.append("rename")))
    monkeypatch.setattr("pathlib.Path.replace", lambda *paths: os.replace(*paths))
    return seen


def inodes(*paths):
    return [path.stat().st_ino for path in paths]


def test_a_file_is_synced_before_its_rename_and_its_new_folders_after(tmp_path, events):
    write_text(tmp_path / "new/a", "text")
    file, folder, parent = inodes(tmp_path / "new/a", tmp_path / "new", tmp_path)
    assert events == [file, "rename", folder, parent]


def test_a_folders_files_are_each_synced_once(tmp_path, events):
    with replacing(tmp_path / "out") as temporary:
        write_text(temporary / "sub/a", "text")
        (temporary / "b").write_text("text")
        (temporary / "link").symlink_to("nowhere")
    inside = inodes(*(tmp_path / "out" / name for name in ("sub/a", "sub", "b", "")))
    assert events == ["rename", *inside, "rename", *inodes(tmp_path)]


def failing(number):
    def sync(descriptor):
        raise OSError(number, os.strerror(number))

    return sync


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOTSUP, errno.EBADF])
def test_a_file_system_may_refuse_to_sync(tmp_path, monkeypatch, number):
    monkeypatch.setattr(os, "fsync", failing(number))
    write_text(tmp_path / "a", "text")
    assert (tmp_path / "a").read_text() == "text"


def test_a_write_that_the_sync_finds_lost_keeps_the_old_file(tmp_path, monkeypatch):
    write_text(tmp_path / "a", "old")
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match=r"No space.*/a"):
        write_text(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
