"""From ASVspoof 2019's release to data dirs."""

from collections.abc import Mapping
from pathlib import Path

from asvadv.corpora import SYNTHETIC_MARK, asvspoof2019
from asvadv.corpora.asvspoof2019 import PARTS, Partition, Release, count_classes
from asvadv.data import DataDir
from asvadv.data.tables import write_table
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.scoring import asv_rates, read_asv_scores, write_asv_rates
from asvadv.experiment.job import Job
from asvadv.files import write_text
from asvadv.steps.preparing import describe_data, with_durations

__all__ = ["ask_for_corpus", "prepare", "synthesize"]


def ask_for_corpus(job: Job) -> None:
    """Say where the corpus is to be had."""
    raise AsvadvError(
        f"unpack LA.zip or PA.zip from {asvspoof2019.HOME_PAGE}, and name the folder with "
        "--data-root, or as ASVSPOOF2019 in db.sh"
    )


def synthesize(job: Job, track: str, utterances: int, seconds: float, seed: int) -> None:
    """Make a synthetic corpus: ``utterances`` of about ``seconds`` in each partition."""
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
) -> None:
    """Write a data dir for each partition that has audio, and ``test`` for the one to attack.

    With ``dev_share``, that share of the training speakers stands in for the test set.
    """
    if test_set not in PARTS[1:]:
        raise AsvadvError(f"test_set must be dev or eval, not {test_set!r}")
    if any(most is not None and most < 2 for most in (max_train_utterances, max_test_utterances)):
        raise AsvadvError("max_train_utterances and max_test_utterances must be 2 or more")
    root = job.data_root()
    release = Release.find(root or job.input("corpus"), track)
    if root:
        job.watch(release.folder)
    needed = ["train"] if dev_share else ["train", test_set]
    partitions = {
        part: asvspoof2019.read_partition(release, part)
        for part in PARTS
        if part in needed or release.protocol(part).exists()
    }
    warnings = _report_missing(job, release, partitions, needed, allow_missing)
    attacks = {key: name for found in partitions.values() for key, name in found.attacks.items()}
    sets = {part: found.utterances for part, found in partitions.items() if found.utterances}
    if dev_share:
        sets["train"], sets["test"] = asvspoof2019.hold_out_speakers(sets["train"], dev_share)
    else:
        sets["test"] = sets[test_set]
    sizes = {}
    for name, available in sets.items():
        most = max_train_utterances if name == "train" else max_test_utterances
        sets[name] = asvspoof2019.keep_at_most(available, attacks, most)
        counts = count_classes(sets[name])
        sizes[name] = "{} bona fide and {} spoof".format(*counts)
        sizes[name] += f" (of {len(available)})" if len(sets[name]) < len(available) else ""
        if name in ("train", "test") and not all(counts):
            raise AsvadvError(f"{release.folder}: a class is missing: {name} has {sizes[name]}")
    checked = with_durations(job, list(sets.values()), min_seconds)
    for name, utterances in zip(sets, checked, strict=True):
        write_table(job.folder / name / "utt2attack", {u.id: attacks[u.id] for u in utterances})
        DataDir(utterances).write(job.folder / name)

    synthetic = (release.folder / SYNTHETIC_MARK).exists()
    warnings += _keep_asv_rates(job, release, test_set, asv_scores)
    corpus = f"SYNTHETIC voices laid out as {track}" if synthetic else f"ASVspoof 2019 {track}"
    source = "speakers held out of train" if dev_share else test_set
    description = (
        f"{corpus}: trained on {sizes['train']} utterances, and tested on {sizes['test']} "
        f"from {source}"
    )
    describe_data(job, description, synthetic, bool(dev_share), warnings)


def _report_missing(
    job: Job,
    release: Release,
    partitions: Mapping[str, Partition],
    needed: list[str],
    allow_missing: bool,
) -> list[str]:
    """Say what each protocol lists and what of it is missing. Returns the report's warnings."""
    warnings, failures = [], []
    for part, found in partitions.items():
        counts = count_classes([*found.utterances, *found.missing])
        job.say("the {} protocol lists {}/{} bona fide/spoof".format(part, *counts))
        notes = list(found.warnings)
        if found.missing:
            ids = [utterance.id for utterance in found.missing]
            listing = job.folder / f"missing.{part}.txt"
            write_text(listing, "\n".join(ids) + "\n")
            notes.append(
                f"{len(ids)} of the {sum(counts)} {part} utterances have no audio under "
                f"{release.audio(part).name}: {some_of(ids)}; {job.name}/{listing.name} has all."
            )
            if part in needed and not (allow_missing and found.utterances):
                hint = ' To go on without them, add --hparams "--allow_missing true".'
                failures.append(notes[-1] + (hint if found.utterances else ""))
        for note in notes:
            job.say(f"Warning: {note}")
        warnings += notes if part in needed else []
    if failures:
        raise AsvadvError(f"{release.folder}: {failures[0]}")
    return warnings


def _keep_asv_rates(job: Job, release: Release, part: str, chosen: str | None) -> list[str]:
    """Leave the verifier's error rates for t-DCF beside the test set. Returns warnings."""
    path = Path(chosen) if chosen else release.asv_scores(part)
    if chosen:
        job.watch(path.absolute())
    if chosen or path.exists():
        write_asv_rates(job.folder / "test", asv_rates(read_asv_scores(path)))
    elif rates := asvspoof2019.ORGANISERS_ASV.get((release.track, part)):
        write_asv_rates(job.folder / "test", rates)
        job.say(f"there is no {path.name}, so t-DCF takes the error rates known from that file")
    else:
        return [f"There is no t-DCF: it needs {path.name}, or the setting asv_scores."]
    return []
