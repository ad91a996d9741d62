import kaldiio
import numpy as np
import pytest

from asvadv import AsvadvError
from asvadv.data import read_ark


def test_every_ark_that_kaldi_wrote_reads(real_data):
    arks = {path.stem: dict(read_ark(path)) for path in (real_data / "kaldi").rglob("*.ark")}
    assert len(arks) >= 7 and all(arks.values())
    for other, binary, tolerance in [
        ("conf_ascii", "conf", 1e-5),
        ("feats_ascii", "feats", 1e-4),
        ("feats_compressed", "feats", 1.0),
    ]:
        for key, values in arks[other].items():
            assert values.dtype == np.float32
            np.testing.assert_allclose(values, arks[binary][key], atol=tolerance)
    assert all(values.dtype == np.int32 for values in arks["ali"].values())


def test_text_entries_of_every_kind(tmp_path):
    (tmp_path / "a.ark").write_bytes(
        b"v  [ 1 0.5 ]\r\n\r\nm  [\n 1 2\n 3 4 ]\nrow [\n 1 2 ]\nali 3 3 7"
    )
    entries = {key: values.tolist() for key, values in read_ark(tmp_path / "a.ark")}
    assert entries == {"v": [1, 0.5], "m": [[1, 2], [3, 4]], "row": [[1, 2]], "ali": [3, 3, 7]}


@pytest.mark.parametrize("shape", [(6,), (3, 2)])
@pytest.mark.parametrize("text", [False, True])
def test_a_truncated_ark_is_refused_wherever_it_is_cut(tmp_path, shape, text):
    path = tmp_path / "a.ark"
    kaldiio.save_ark(str(path), {"k": np.ones(shape, dtype=np.float32)}, text=text)
    whole = path.read_bytes().rstrip(b"\n")
    for size in range(4, len(whole)):
        path.write_bytes(whole[:size])
        with pytest.raises(AsvadvError, match=r"a\.ark: entry 'k'"):
            list(read_ark(path))


def test_a_pickled_entry_is_refused(tmp_path):
    kaldiio.save_ark(str(tmp_path / "a.ark"), {"k": [1]}, write_function="pickle")
    with pytest.raises(AsvadvError, match="pickled"):
        list(read_ark(tmp_path / "a.ark"))
