"""From ASVspoof 2019's release, or other labelled audio, to data dirs."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from asvadv.corpora import SYNTHETIC_MARK, asvspoof2019
from asvadv.corpora.asvspoof2019 import PARTS, Partition, Release, count_classes, hold_out_speakers
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir, Utterance
from asvadv.data.tables import write_table
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.scoring import asv_rates, read_asv_scores, write_asv_rates
from asvadv.experiment.job import Job
from asvadv.steps.preparing import (
    describe_data,
    note_missing,
    open_labelled,
    say_warnings,
    with_durations,
)

__all__ = ["ask_for_corpus", "prepare", "synthesize"]

# Of the speakers, where one corpus must give both the training set and the test set.
_TEST_SHARE = 0.2


def ask_for_corpus(job: Job) -> None:
    """Stop with an error that says where to get ASVspoof 2019, and how to name its folder."""
    raise AsvadvError(
        f"unpack LA.zip or PA.zip from {asvspoof2019.HOME_PAGE}, and name the folder with "
        "--data-root, or as ASVSPOOF2019 in db.sh"
    )


def synthesize(job: Job, track: str, utterances: int, seconds: float, seed: int) -> None:
    """Write a synthetic corpus in the layout of ASVspoof 2019's ``track``, which is LA or PA.

    Each partition has so many ``utterances`` of about ``seconds``, half of them spoofs.
    """
    from asvadv.corpora import synthetic_spoofs  # SciPy is slow to import

    asvspoof2019.check_track(track)
    synthetic_spoofs.synthesize(job.folder, track, utterances, seconds, seed)
    job.say("made SYNTHETIC voices; they show that the recipe runs, not how speech behaves")


def prepare(
    job: Job,
    track: str,
    test_set: str,
    dev_share: float | None,
    allow_missing: bool,
    max_train_utterances: int | None,
    max_test_utterances: int | None,
    asv_scores: str | None,
    min_seconds: float,
    protocol: str | None = None,
    train_protocol: str | None = None,
    test_root: str | None = None,
    subset: str | None = None,
    bonafide_label: str | None = None,
    audio_root: str | None = None,
    allow_pipes: bool = False,
) -> None:
    """Check ASVspoof 2019, or other labelled audio, and write it as Kaldi data dirs.

    Each partition that has audio gets one, and ``test`` holds the set to attack: the partition
    ``test_set``, which is ``dev`` or ``eval``. For tuning, ``dev_share`` puts that share of the
    training speakers in its place. ``asv_scores`` is a verifier's score file for t-DCF, if not the
    release's. Audio under ``min_seconds`` stops the step, as does missing audio without
    ``allow_missing``.

    For other audio, ``train_protocol`` labels the training set. ``protocol`` labels the test set,
    which lies in ``test_root`` or else in the corpus, and ``subset`` picks its rows.
    ``bonafide_label``, ``audio_root`` and ``allow_pipes`` are as in ``asvadv audit``.
    """
    if test_set not in PARTS[1:]:
        raise AsvadvError(f"test_set must be dev or eval, not {test_set!r}")
    if any(most is not None and most < 2 for most in (max_train_utterances, max_test_utterances)):
        raise AsvadvError("max_train_utterances and max_test_utterances must be 2 or more")
    asvspoof2019.check_track(track)
    root = job.data_root() or job.input("corpus")
    release = None if train_protocol else Release.find(root, track)
    if not (release or protocol or train_protocol) and any(root.glob("**/ASVspoof2019_?A_*/")):
        raise AsvadvError(
            f"{root}: has no folder {track}/ASVspoof2019_{track}_cm_protocols; set track, or name "
            "the labels with --train-protocol and --protocol"
        )
    is_own_test = bool(protocol or test_root or not release)
    found = _Sets()
    if release:
        if job.data_root():
            job.watch(release.folder)
        tested = None if is_own_test or dev_share else test_set
        found = _read_release(job, release, tested, allow_missing)
    reading = Reading(audio_root=audio_root, allow_pipes=allow_pipes, bonafide_label=bonafide_label)
    reading = replace(reading, key_options=("--bonafide-label",))
    if not release and (train_protocol or test_root):
        training = replace(reading, protocol=train_protocol, prefix="--train-")
        found.add(job, "train", root, training, allow_missing)
    if subset and not protocol:
        raise AsvadvError("--subset chooses rows of --protocol; give one")
    if protocol or test_root or "train" not in found.sets:
        options = "--subset", *reading.key_options
        testing = replace(reading, protocol=protocol, subset=subset, key_options=options)
        found.add(job, "test", Path(test_root) if test_root else root, testing, allow_missing)
    found.complete(dev_share)
    sets, attacks, warnings = found.sets, found.attacks, found.warnings
    sizes = {}
    for name, available in sets.items():
        most = max_train_utterances if name == "train" else max_test_utterances
        sets[name] = asvspoof2019.keep_at_most(available, attacks[name], most)
        counts = count_classes(sets[name])
        sizes[name] = "{} bona fide and {} spoof".format(*counts)
        sizes[name] += f" (of {len(available)})" if len(sets[name]) < len(available) else ""
        if name in ("train", "test") and not all(counts):
            raise AsvadvError(f"{root}: a class is missing: {name} has {sizes[name]}")
    checked = with_durations(job, list(sets.values()), min_seconds, warnings)
    for name, utterances in zip(sets, checked, strict=True):
        table = {u.id: attacks[name][u.id] for u in utterances}
        write_table(job.folder / name / "utt2attack", table)
        DataDir(utterances).write(job.folder / name)

    synthetic = bool(release and (release.folder / SYNTHETIC_MARK).exists())
    warnings += _keep_asv_rates(job, None if is_own_test else release, test_set, asv_scores)
    corpus = f"SYNTHETIC voices laid out as {track}" if synthetic else f"ASVspoof 2019 {track}"
    description = (
        f"{corpus if release else root.name}: trained on {sizes['train']} utterances, and tested "
        f"on {sizes['test']} from {found.test_origin}"
    )
    describe_data(job, description, synthetic, bool(dev_share), warnings)


@dataclass
class _Sets:
    """The utterances of each set, and their attacks."""

    sets: dict[str, list[Utterance]] = field(default_factory=dict)
    attacks: dict[str, dict[str, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    test_origin: str = ""

    def add(self, job: Job, name: str, root: Path, reading: Reading, allow_missing: bool) -> None:
        corpus = open_labelled(job, root, reading, name, allow_missing, self.warnings)
        taken = {u.id: u.audio for u in self.sets.get("train", ())}
        # Two corpora may both have a "0.wav".
        prefix = f"{name}-" * any(taken.get(u.id, u.audio) != u.audio for u in corpus.data)
        self.sets = {key: own for key, own in self.sets.items() if key == "train"}
        self.sets[name] = [replace(u, id=prefix + u.id) for u in corpus.data]
        self.attacks[name] = {prefix + key: attack for key, attack in corpus.attacks.items()}
        self.test_origin = Path(reading.protocol or root).name

    def complete(self, dev_share: float | None) -> None:
        """Hold speakers out where there is but one set, and keep the test set out of training."""
        sets, attacks = self.sets, self.attacks
        if not {"train", "test"} <= sets.keys():
            only = "train" if "train" in sets else "test"
            attacks["train"] = attacks["test"] = attacks[only]
            sets["train"] = sets[only]
            if only == "test" or not dev_share:
                sets["train"], sets["test"] = hold_out_speakers(sets[only], _TEST_SHARE)
                self.test_origin = f"speakers held out of {self.test_origin}"
        if dev_share:
            sets["train"], sets["test"] = hold_out_speakers(sets["train"], dev_share)
            attacks["test"], self.test_origin = attacks["train"], "speakers held out of train"
        trained = {(u.audio, u.start, u.channel) for u in sets["train"]}
        if shared := [u.id for u in sets["test"] if (u.audio, u.start, u.channel) in trained]:
            raise AsvadvError(
                f"{len(shared)} utterance(s) of {self.test_origin} are in the training set too: "
                f"{some_of(shared)}"
            )


def _read_release(job: Job, release: Release, test_set: str | None, allow_missing: bool) -> _Sets:
    needed = ["train", test_set] if test_set else ["train"]
    partitions = {
        part: asvspoof2019.read_partition(release, part)
        for part in PARTS
        if part in needed or release.protocol(part).exists()
    }
    found = _Sets(warnings=_report_missing(job, release, partitions, needed, allow_missing))
    present = {part: each for part, each in partitions.items() if each.utterances}
    if test_set:
        present["test"], found.test_origin = present[test_set], test_set
    for name, partition in present.items():
        found.sets[name], found.attacks[name] = partition.utterances, partition.attacks
    return found


def _report_missing(
    job: Job, release: Release, partitions: dict[str, Partition], needed: list[str], allowed: bool
) -> list[str]:
    """Say what each protocol lists and what of it is missing. Returns the report's warnings."""
    warnings = []
    for part, found in partitions.items():
        counts = count_classes([*found.utterances, *found.missing])
        job.say("the {} protocol lists {}/{} bona fide/spoof".format(part, *counts))
        notes = list(found.warnings)
        if found.missing:
            ids = [utterance.id for utterance in found.missing]
            note = f"{len(ids)} of the {sum(counts)} {part} utterances have no audio under "
            note, goes_on = note + release.audio(part).name, allowed or part not in needed
            if part in needed and not found.utterances:
                raise AsvadvError(f"{release.folder}: {note}")
            notes.append(note_missing(job, ids, note, goes_on, f"missing.{part}.txt"))
        if part in needed:
            warnings += notes
        else:
            say_warnings(job, notes)
    return warnings


def _keep_asv_rates(job: Job, release: Release | None, part: str, chosen: str | None) -> list[str]:
    """Leave the verifier's error rates for t-DCF beside the test set. Returns warnings."""
    if chosen:
        path = Path(chosen)
        job.watch(path.absolute())
    elif release:
        path = release.asv_scores(part)
    else:
        return ["There is no t-DCF: it needs a verifier's scores, as the setting asv_scores."]
    if chosen or path.exists():
        write_asv_rates(job.folder / "test", asv_rates(read_asv_scores(path)))
    elif release and (rates := asvspoof2019.ORGANISERS_ASV.get((release.track, part))):
        write_asv_rates(job.folder / "test", rates)
        job.say(f"there is no {path.name}, so t-DCF takes the error rates known from that file")
    else:
        return [f"There is no t-DCF: it needs {path.name}, or the setting asv_scores."]
    return []
