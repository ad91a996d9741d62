"""What the preparation of every corpus shares."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from asvadv.corpora.speaker_folders import find_utterances
from asvadv.data import DataDir, Utterance
from asvadv.data.validate import check_audio
from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.job import Job
from asvadv.files import write_text
from asvadv.report.results import Results


def prepared(job: Job, name: str) -> DataDir:
    """One of the data dirs that the job ``data`` wrote."""
    folder = job.input("data") / name
    if not folder.is_dir():
        raise AsvadvError(f"{job.name} needs a {name} set, and the corpus had too little for one")
    return DataDir.read(folder)


def find_watched(job: Job, root: Path, speaker_depth: int | None = None) -> list[Utterance]:
    """The utterances in a folder of speakers; the job runs again when they change."""
    utterances = find_utterances(root, speaker_depth)
    if not root.absolute().is_relative_to(job.options.exp_dir):
        job.watch(root.absolute())
    return utterances


def other_speakers(job: Job, root: Path, known: set[str], warnings: list[str]) -> list[Utterance]:
    """The same without the ``known`` speakers: one name may be one person, and a leak."""
    utterances = find_watched(job, root)
    kept = [utterance for utterance in utterances if utterance.speaker not in known]
    if shared := sorted(known & {utterance.speaker for utterance in utterances}):
        note = (
            f"{len(shared)} speaker(s) of {root.name} were left out, since the main corpus has "
            f"their names: {some_of(shared)}. If they are other people, rename their folders."
        )
        if not kept:
            raise AsvadvError(note)
        warnings.append(note)
    return kept


def with_durations(
    job: Job, parts: Sequence[Sequence[Utterance]], least_seconds: float
) -> list[list[Utterance]]:
    """Decode every recording; those that cannot be used are listed, and stop the job."""
    everything = DataDir({utterance for part in parts for utterance in part})
    check = check_audio(everything, everything, least_seconds, job.options.workers)
    if check.problems:
        listing = job.folder / "unusable.txt"
        write_text(listing, "\n".join(check.problems) + "\n")
        raise AsvadvError(
            f"{len(check.problems)} recording(s) cannot be used; mend or remove those in "
            f"{listing}. The first: {check.problems[0]}"
        )
    return [[replace(u, duration=check.durations[u.id]) for u in part] for part in parts]


def describe_data(
    job: Job, description: str, synthetic: bool, tuning: bool, warnings: Sequence[str] = ()
) -> None:
    """Leave what the report says about the data."""
    caveats = []
    if synthetic:
        caveats.append("The data is synthetic: these figures say nothing about real speech.")
    if tuning:
        caveats.append("These figures are on development utterances, not on the test set.")
    job.say(description)
    Results(data=description, warnings=[*caveats, *warnings]).write(job.folder)
