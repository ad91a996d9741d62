"""What the preparation of every corpus shares."""

from collections.abc import Sequence
from dataclasses import replace

from asvadv.data import DataDir, Utterance
from asvadv.data.validate import check_audio
from asvadv.errors import AsvadvError
from asvadv.experiment.jobs import Job
from asvadv.files import write_text
from asvadv.report.results import Results


def prepared(job: Job, name: str) -> DataDir:
    """One of the data dirs that the job ``data`` wrote."""
    folder = job.input("data") / name
    if not folder.is_dir():
        raise AsvadvError(f"{job.name} needs a {name} set, and the corpus had too little for one")
    return DataDir.read(folder)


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
