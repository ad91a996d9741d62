import hashlib
import io
import tarfile

import pytest

from asvadv import AsvadvError
from asvadv.corpora.download import download, extract

CONTENT = bytes(range(256)) * 40
MD5 = hashlib.md5(CONTENT).hexdigest()


def test_a_dropped_connection_is_resumed(mirror, tmp_path):
    mirror.files["/a"], mirror.most_bytes = CONTENT, 4000
    download(f"{mirror.url}/a", tmp_path / "a", MD5, attempts=1)
    assert (tmp_path / "a").read_bytes() == CONTENT
    assert mirror.starts == [0, 4000, 8000]


@pytest.mark.parametrize("have", [5000, len(CONTENT)])
@pytest.mark.parametrize("ranges", [True, False])
def test_an_earlier_runs_part_is_completed_once(mirror, tmp_path, ranges, have):
    mirror.files["/a"], mirror.honours_ranges = CONTENT, ranges
    (tmp_path / "a.part").write_bytes(CONTENT[:have])
    for _ in range(2):
        download(f"{mirror.url}/a", tmp_path / "a", MD5)
    assert (tmp_path / "a").read_bytes() == CONTENT and mirror.starts == [have]


def test_a_wrong_checksum_leaves_no_file(mirror, tmp_path):
    mirror.files["/a"] = CONTENT[::-1]
    with pytest.raises(AsvadvError, match=f"not {MD5}"):
        download(f"{mirror.url}/a", tmp_path / "a", MD5)
    assert not list(tmp_path.iterdir())


def test_a_missing_file_and_a_server_that_sends_nothing_end_in_an_error(mirror, tmp_path):
    with pytest.raises(AsvadvError, match=r"Not Found.*--data-root"):
        download(f"{mirror.url}/a", tmp_path / "a", MD5)
    mirror.files["/a"], mirror.most_bytes = CONTENT, 0
    with pytest.raises(AsvadvError, match="closed after 0 of"):
        download(f"{mirror.url}/a", tmp_path / "a", MD5, attempts=3, pause=0)
    assert len(mirror.starts) == 3


@pytest.mark.parametrize(("name", "kind"), [("../out", tarfile.REGTYPE), ("link", tarfile.SYMTYPE)])
def test_an_archive_cannot_write_outside_its_folder(tmp_path, name, kind):
    member = tarfile.TarInfo(name)
    member.type, member.linkname = kind, ".."
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(member, io.BytesIO())
    with pytest.raises(AsvadvError, match=r"outside|not a plain file"):
        extract(tmp_path / "a.tar", tmp_path / "in")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tar"]
