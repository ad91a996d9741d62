import shutil
from collections import Counter

import pytest

from asvadv import AsvadvError
from asvadv.corpora import asvspoof2019
from asvadv.corpora.asvspoof2019 import Release, count_classes, read_partition
from asvadv.corpora.synthetic_spoofs import synthesize
from asvadv.evaluation.scoring import asv_rates, read_asv_scores


@pytest.fixture
def release(tmp_path):
    synthesize(tmp_path, "PA", 32, 0.2, seed=0)
    return Release.find(tmp_path, "PA")


def test_the_complete_protocols_give_the_published_counts(real_data, tmp_path):
    shutil.copytree(real_data / "lists/ASVspoof2019", tmp_path / "ASVspoof2019_LA_cm_protocols")
    found = [read_partition(Release.find(tmp_path, "LA"), part) for part in asvspoof2019.PARTS]
    counts = [count_classes(partition.missing) for partition in found]
    assert counts == [(2580, 22800), (2548, 22296), (7355, 63882)]
    assert Counter(found[2].attacks.values())["A19"] == 4914


@pytest.mark.parametrize("part", ["dev", "eval"])
def test_the_known_verifier_rates_are_those_of_the_organisers_scores(real_data, part):
    scores = read_asv_scores(real_data / f"scores/ASVspoof2019.LA.asv.{part}.gi.trl.scores.txt")
    assert asvspoof2019.ORGANISERS_ASV["LA", part] == asv_rates(scores)


def test_a_release_as_people_keep_it_reads_like_a_clean_one(release):
    clean = read_partition(release, "dev")
    assert count_classes(clean.utterances) == (16, 16)
    assert set(clean.attacks.values()) == {"-", "AA", "AB", "BC", "CC"}
    protocol, flac = release.protocol("dev"), release.audio("dev") / "flac"
    text = protocol.read_text().replace(" ", "\t").replace("bonafide", "Bona-fide")
    protocol.write_text("speaker\tfile\tenv\tattack\tkey\n" + text, "utf-16", newline="\r\n")
    (flac / "PA_D_0000001.flac").rename(flac / "PA_D_0000001.FLAC")
    (flac / "PA_D_0000002.flac").rename(flac / "._PA_D_0000002.flac")
    found = read_partition(Release.find(release.folder, "PA"), "dev")
    assert [u.id for u in found.missing] == ["PA_D_0000002"] and found.attacks == clean.attacks
    assert count_classes(found.utterances) == (15, 16)


def test_a_wrong_track_or_a_repeated_line_is_named(release):
    assert Release.find(release.folder.parent, "LA") is None
    release.protocol("dev").write_text(2 * release.protocol("dev").read_text())
    with pytest.raises(AsvadvError, match=r"trl\.txt:33: 'PA_D_0000000' is a duplicate"):
        read_partition(release, "dev")


def test_samples_are_balanced_and_held_out_speakers_are_unseen(release):
    found = read_partition(release, "train")
    kept = asvspoof2019.keep_at_most(found.utterances, found.attacks, 8)
    assert sorted(Counter(found.attacks[u.id] for u in kept).values()) == [1, 1, 1, 1, 4]
    rest, held = asvspoof2019.hold_out_speakers(found.utterances, 0.25)
    assert len(held) == 8 and {u.speaker for u in held}.isdisjoint(u.speaker for u in rest)
