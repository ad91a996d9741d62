"""Kaldi data dirs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from asvadv import limits
from asvadv.data.audio import SAMPLE_RATE, Samples, read_with_notes
from asvadv.data.entries import names_audio, read_audio_entry, read_labels, written_label
from asvadv.data.tables import Line, check_id, read_table, write_table
from asvadv.data.trial_table import Trial, read_trials
from asvadv.errors import AsvadvError, some_of
from asvadv.files import PathLike, write_text

_OPTIONAL_TABLES = ("segments", "utt2dur", "utt2label", "trials")


@dataclass(frozen=True)
class Utterance:
    """One utterance: ``audio`` is an entry of ``wav.scp``, and times are in seconds.

    ``recording``, ``start`` and ``end`` are set for a segment of a longer recording.
    ``channel`` picks one of its channels, counted from 0; without it they are averaged.

    Example
    -------
    >>> Utterance("ann-1", speaker="ann", audio="ann/1.flac").start
    0.0
    """

    id: str
    speaker: str
    audio: str
    duration: float | None = None
    label: str | None = None
    recording: str | None = None
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


class DataDir:
    """The utterances and trials of a Kaldi data dir, sorted by id.

    Example
    -------
    >>> folder = getfixture("tmp_path")
    >>> DataDir([Utterance("ann-1", "ann", "/corpus/ann/1.flac", duration=2.5)]).write(folder)
    >>> data = DataDir.read(folder)
    >>> data.speakers, data["ann-1"].duration
    (['ann'], 2.5)
    """

    def __init__(
        self,
        utterances: Iterable[Utterance],
        trials: Iterable[Trial] = (),
        *,
        allow_pipes: bool = False,
    ) -> None:
        self._utterances: dict[str, Utterance] = {}
        for utterance in sorted(utterances, key=lambda utterance: utterance.id):
            if twin := self._utterances.get(utterance.id):
                raise AsvadvError(f"'{twin.id}' names both {twin.audio} and {utterance.audio}")
            self._utterances[utterance.id] = utterance
        self.trials = list(trials)
        self.allow_pipes = allow_pipes
        self._table_warnings: list[str] = []
        self._audio_notes: dict[str, set[str]] = {}

    def __len__(self) -> int:
        return len(self._utterances)

    def __iter__(self) -> Iterator[Utterance]:
        return iter(self._utterances.values())

    def __getitem__(self, utterance_id: str) -> Utterance:
        return self._utterances[utterance_id]

    @property
    def speakers(self) -> list[str]:
        """The speakers in sorted order. A speaker's place in this list is its class number."""
        return sorted({utterance.speaker for utterance in self})

    @property
    def warnings(self) -> list[str]:
        """Warnings about likely mistakes in the tables, and in the audio loaded so far."""
        return self._table_warnings + [
            f"{len(keys)} utterance(s), {some_of(sorted(keys))}: the recording {note}"
            for note, keys in sorted(self._audio_notes.items())
        ]

    def load_audio(self, utterance_id: str) -> Samples:
        """The utterance as ``(samples,)`` float32 at 16 kHz."""
        u = self[utterance_id]
        try:
            samples, notes = read_with_notes(u.audio, u.start, u.end, self.allow_pipes, u.channel)
        except AsvadvError as error:
            raise AsvadvError(f"utterance '{utterance_id}': {error}") from error
        for note in notes:
            self._audio_notes.setdefault(note, set()).add(utterance_id)
        return samples

    def seconds(self, utterance_id: str) -> float:
        """The utterance's duration, from the tables if they have it, else from its audio."""
        return self[utterance_id].duration or len(self.load_audio(utterance_id)) / SAMPLE_RATE

    @classmethod
    def read(cls, path: PathLike, *, allow_pipes: bool = False) -> "DataDir":
        """Read the tables and check that they agree. No audio is opened.

        ``allow_pipes`` lets ``load_audio`` run the commands in ``wav.scp``.
        """
        folder = Path(path)
        if not folder.is_dir():
            raise AsvadvError(f"{folder}: no such directory")
        if not (folder / "wav.scp").exists():
            raise AsvadvError(f"{folder}: has no wav.scp, so it is not a Kaldi data dir")
        warnings: list[str] = []
        utterances = _read_utterances(folder, warnings)
        if (folder / "spk2utt").exists():
            _check_spk2utt(folder / "spk2utt", utterances)
        data = cls(utterances.values(), allow_pipes=allow_pipes)
        data._table_warnings = warnings
        if (folder / "trials").exists():
            data.trials = read_trials(folder / "trials", utterances, set(data.speakers))
        return data

    def write(self, path: PathLike) -> None:
        """Write the tables, replacing any that are there. Other files stay."""
        folder = Path(path)
        tables = self._tables()
        # wav.scp comes last: a directory that was interrupted is then not taken for whole.
        (folder / "wav.scp").unlink(missing_ok=True)
        for name in _OPTIONAL_TABLES:
            (folder / name).unlink(missing_ok=True)
        if self.trials:
            lines = (f"{a} {b} {'target' if same else 'nontarget'}\n" for a, b, same in self.trials)
            write_text(folder / "trials", "".join(lines))
        for name in sorted(tables, key=lambda name: name == "wav.scp"):
            write_table(folder / name, tables[name])

    def _tables(self) -> dict[str, dict[str, str]]:
        by_speaker = defaultdict(list)
        for utterance in self:
            by_speaker[check_id(utterance.speaker)].append(check_id(utterance.id))
        tables = {
            "wav.scp": {u.recording or u.id: u.audio for u in self},
            "utt2spk": {u.id: u.speaker for u in self},
            "spk2utt": {speaker: " ".join(ids) for speaker, ids in by_speaker.items()},
        }
        if any(u.recording or u.start or u.end or u.channel is not None for u in self):
            tables["segments"] = {u.id: _written_segment(u) for u in self}
        if all(u.duration for u in self):
            tables["utt2dur"] = {u.id: str(u.duration) for u in self}
        if any(u.label for u in self):
            if unlabelled := [u.id for u in self if not u.label]:
                raise AsvadvError(f"some utterances have a label, but not {some_of(unlabelled)}")
            tables["utt2label"] = {u.id: written_label(str(u.label)) for u in self}
        return tables


def _written_segment(u: Utterance) -> str:
    channel = "" if u.channel is None else f" {u.channel}"
    return f"{u.recording or u.id} {u.start} {u.end or -1}{channel}"


def _read_utterances(folder: Path, warnings: list[str]) -> dict[str, Utterance]:
    def names_recording(line: Line) -> bool:
        return any(field in recordings for field in line.rest.split())

    scp = folder / "wav.scp"
    recordings = read_table(scp, lambda line: names_audio(line, scp))
    segmented = (folder / "segments").exists()
    source = "segments" if segmented else "wav.scp"
    listed = read_table(folder / source, names_recording) if segmented else recordings
    if not listed:
        raise AsvadvError(f"{folder / source}: lists no utterances")

    audio = {key: read_audio_entry(line, scp) for key, line in recordings.items()}
    speakers = _read_matching(folder / "utt2spk", listed, source)
    durations, labels = (
        _read_matching(folder / name, listed, source) if (folder / name).exists() else {}
        for name in ("utt2dur", "utt2label")
    )
    classes = read_labels(labels, (folder / "spk2utt").exists(), warnings)
    utterances = {}
    for key, line in listed.items():
        [speaker] = speakers[key].fields("speaker")
        if segmented:
            recording, start, end, channel = _read_segment(line, recordings)
            duration = None if end is None else end - start
            utterance = Utterance(
                key, speaker, audio[recording], duration, None, recording, start, end, channel
            )
        else:
            utterance = Utterance(key, speaker, audio[key])
        if durations:
            utterance = replace(utterance, duration=_read_duration(durations[key]))
        if labels:
            utterance = replace(utterance, label=classes[key])
        utterances[key] = utterance
    return utterances


def _read_matching(path: Path, listed: Mapping[str, Line], source: str) -> dict[str, Line]:
    """A table with a line for each listed utterance, and no other."""
    table = read_table(path, lambda line: line.key in listed)
    for key, line in table.items():
        if key not in listed:
            raise line.error(f"'{key}' is not in {source}")
    if missing := [key for key in listed if key not in table]:
        raise AsvadvError(
            f"{path}: lacks {len(missing)} utterance(s): {some_of(missing)} "
            f"(see {listed[missing[0]].place})"
        )
    return table


def _read_segment(
    line: Line, recordings: Mapping[str, Line]
) -> tuple[str, float, float | None, int | None]:
    names = ("recording", "start", "end", "channel")
    recording, *times = line.fields(*names[: 3 if len(line.rest.split()) < 4 else 4])
    channel = times.pop() if len(times) > 2 else None
    if channel is not None and not (channel.isdecimal() and len(channel) < 5):
        raise line.error(f"'{channel}' is not a channel; they count from 0, so A is 0 and B is 1")
    if recording not in recordings:
        raise line.error(f"recording '{recording}' is not in wav.scp")
    start, end = map(line.seconds, times)
    if start < 0 or (end <= start and end != -1):
        raise line.error(f"{start:g} to {end:g} s is not a span of time")
    return recording, start, None if end == -1 else end, None if channel is None else int(channel)


def _read_duration(line: Line) -> float:
    duration = line.seconds(*line.fields("seconds"))
    if duration <= 0:
        raise line.error(f"a duration of {duration:g} s is not above 0")
    return duration


def _check_spk2utt(path: Path, utterances: Mapping[str, Utterance]) -> None:
    unseen = dict(utterances)
    speakers = {utterance.speaker for utterance in utterances.values()}
    table = read_table(path, lambda line: line.key in speakers, limits.LONG_LINE_BYTES)
    for speaker, line in table.items():
        for key in line.rest.split():
            if key not in utterances or utterances[key].speaker != speaker:
                raise line.error(f"utt2spk does not give '{key}' to speaker '{speaker}'")
            if unseen.pop(key, None) is None:
                raise line.error(f"'{key}' is listed twice")
    if unseen:
        raise AsvadvError(f"{path}: lacks {len(unseen)} utterance(s): {some_of(unseen)}")
