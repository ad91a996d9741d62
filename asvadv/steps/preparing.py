"""What the preparation of every corpus shares."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from asvadv.corpora.audio_files import as_id
from asvadv.corpora.corpus import Corpus, open_corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.speaker_levels import SpeakersNotFound
from asvadv.data import DataDir, Utterance, write_audio
from asvadv.data.labels import SPOOF, label_of
from asvadv.data.pipes import is_pipe
from asvadv.data.validate import check_audio
from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.job import Job
from asvadv.files import file_name, write_text
from asvadv.report.results import Results


def prepared(job: Job, name: str) -> DataDir:
    """One of the data dirs that the job ``data`` wrote."""
    folder = job.input("data") / name
    if not folder.is_dir():
        raise AsvadvError(f"{job.name} needs a {name} set, and the corpus had too little for one")
    return DataDir.read(folder)


def open_watched(
    job: Job, root: Path, task: str, reading: Reading, warnings: list[str], name: str = "corpus"
) -> Corpus:
    """Open a user's corpus, and say what was found; the job runs again when that changes.

    What bears on the results is added to ``warnings``. ``name`` tells one job's corpora apart.
    """
    corpus = open_corpus(root, task, reading)
    for path in corpus.sources:
        if not path.is_relative_to(job.options.exp_dir):
            job.watch(path)
    job.say(f"{root.name}: {corpus.description}")
    for note in corpus.passed_over:
        job.say(f"Note: {note}")
    warnings += corpus.warnings
    return replace(corpus, data=_without_pipes(job, corpus.data, job.folder / "wav" / name))


def _without_pipes(job: Job, data: DataDir, folder: Path) -> DataDir:
    """Commands run once, here, and their audio is kept: no later step may run any."""

    def store(utterance: Utterance) -> Utterance:
        path = folder / f"{file_name(utterance.id)}.wav"
        write_audio(path, data.load_audio(utterance.id))
        return Utterance(utterance.id, utterance.speaker, str(path), label=utterance.label)

    piped = [utterance for utterance in data if is_pipe(utterance.audio)]
    if piped and not data.allow_pipes:
        raise AsvadvError(
            f"{len(piped)} utterance(s) come from shell commands, such as '{piped[0].audio}'; "
            "if you trust them, pass --allow-pipes true"
        )
    with ThreadPoolExecutor(job.options.workers) as pool:
        stored = {utterance.id: utterance for utterance in pool.map(store, piped)}
    return DataDir((stored.get(u.id, u) for u in data), data.trials)


def open_labelled(
    job: Job, root: Path, reading: Reading, name: str, allow_missing: bool, warnings: list[str]
) -> Corpus:
    """The same for bona fide and spoofed audio, with an attack, or "-", for each utterance.

    Listed audio that is missing stops the job, unless that is allowed.
    """
    corpus = open_watched(job, root, "cm", reading, warnings, name)
    if corpus.missing:
        note = f"{len(corpus.missing)} listed utterance(s) have no audio"
        note_missing(job, corpus.missing, note, allow_missing, f"missing.{name}.txt")
    if not corpus.speakers:
        warnings.append(f"The speakers of {root.name} are not known, so its sets may share some.")
    attacks = {
        u.id: as_id(corpus.attacks.get(u.id) or SPOOF) if u.label == SPOOF else "-"
        for u in corpus.data
    }
    return replace(corpus, attacks=attacks)


def note_missing(job: Job, missing: Sequence[str], note: str, allowed: bool, file: str) -> str:
    """List what has no audio, and stop unless that is allowed. Returns the warning."""
    write_text(job.folder / file, "\n".join(missing) + "\n")
    note = f"{note}: {some_of(missing)}; {job.name}/{file} has all."
    if not allowed:
        raise AsvadvError(f'{note} To go on without them, add --hparams "--allow_missing true".')
    return note


def list_left_out(
    job: Job, problems: Sequence[str], cause: str, name: str = "left_out"
) -> list[str]:
    """Write the problems down. Returns the report's warning, if there are any."""
    if not problems:
        return []
    write_text(job.folder / f"{name}.txt", "\n".join(sorted(problems)) + "\n")
    warning = f"{len(problems)} {cause}; {job.name}/{name}.txt says why."
    if job.name != "data":  # describe_data says them all
        say_warnings(job, [warning])
    return [warning]


def own_voices(data: DataDir, warnings: list[str]) -> DataDir:
    """Without the utterances that are labelled as spoofs."""
    kept = {u.id: u for u in data if label_of(u.label or "") != SPOOF}
    if spoofs := len(data) - len(kept):
        warnings.append(f"{spoofs} spoof(s) were left out: they are no speaker's own voice.")
    return DataDir((replace(u, label=None) for u in kept.values()), data.trials)


def other_speakers(job: Job, root: Path, known: set[str], warnings: list[str]) -> list[Utterance]:
    """A further corpus without the ``known`` speakers: one name may be one person, and a leak."""
    try:
        found = open_watched(job, root, "sid", Reading(), warnings, "other")
    except SpeakersNotFound as error:  # --speaker-level is the main corpus's
        raise AsvadvError(
            f"{root}: {error.__cause__ or error}; name the folder right above the speakers, or a "
            "manifest or data dir that gives them"
        ) from error
    utterances = list(own_voices(found.data, warnings))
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
    job: Job,
    parts: Sequence[Sequence[Utterance]],
    least_seconds: float,
    warnings: list[str] | None = None,
) -> list[list[Utterance]]:
    """Decode every recording; those that cannot be used are listed, and stop the job.

    Doubts about the audio are added to ``warnings`` or, with no such list, printed.
    """
    everything = DataDir({utterance for part in parts for utterance in part})
    check = check_audio(everything, everything, least_seconds, job.options.workers)
    if check.problems:
        listing = job.folder / "unusable.txt"
        write_text(listing, "\n".join(check.problems) + "\n")
        raise AsvadvError(
            f"{len(check.problems)} recording(s) cannot be used; mend or remove those in "
            f"{listing}. The first: {check.problems[0]}"
        )
    if warnings is None:
        say_warnings(job, check.warnings)
    else:
        warnings += check.warnings
    return [[replace(u, duration=check.durations[u.id]) for u in part] for part in parts]


def say_warnings(job: Job, warnings: Sequence[str]) -> None:
    for warning in warnings:
        job.say(f"Warning: {warning}")


def describe_data(
    job: Job, description: str, synthetic: bool, tuning: bool, warnings: Sequence[str] = ()
) -> None:
    """Say what the data is, and leave that for the report."""
    caveats = []
    if synthetic:
        caveats.append("The data is synthetic: these results say nothing about real speech.")
    if tuning:
        caveats.append("These results are on development utterances, not on the test set.")
    say_warnings(job, warnings)
    job.say(description)
    Results(data=description, warnings=[*caveats, *warnings], synthetic=synthetic).write(job.folder)
