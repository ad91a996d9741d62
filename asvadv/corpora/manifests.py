"""SpeechBrain's, NeMo's and Lhotse's manifests as utterances."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

import soundfile

from asvadv.corpora import lhotse
from asvadv.corpora.audio_files import as_id, joined_id, path_parts, shared_folders
from asvadv.corpora.manifest_entries import Entry, Row
from asvadv.corpora.manifest_rows import read_rows
from asvadv.corpora.sampling import spread
from asvadv.data import Utterance
from asvadv.data.cells import plain_name
from asvadv.data.label_column import word_of
from asvadv.data.labels import BONAFIDE, CM_CLASSES, SPOOF, label_of
from asvadv.data.pipes import is_pipe
from asvadv.errors import AsvadvError, some_of

# Headings in lower-case letters and digits, the likeliest first.
_AUDIO = (
    *("wav", "audiofilepath", "wavpath", "wavfile", "audiopath", "audiofile", "filepath"),
    *("path", "audio", "file", "filename"),
)
_ID = ("id", "uniqid", "uttid", "utteranceid")
_SPEAKER = ("spkid", "speaker", "speakerid", "spk", "speakername", "clientid")
_LABEL = ("label", "key", "class")
_START, _STOP = ("start", "starttime", "begin"), ("stop", "end", "endtime", "stoptime")
_UNITS = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1000, "msec": 1000}  # in a second
_DURATION = ("duration", "length")
_NO_SPEAKER = ("infer", "unk", "unknown", "-", "n/a", "nan")
_CHANNELS = {"a": 0, "b": 1}
_PLACEHOLDER = re.compile(r"(\$?\{[\w.]+\}|\$[\w.]+)[/\\]*")
# Manifests round durations; an end this near the recording's is the recording's.
_ROUNDING_SECONDS = 0.0051
_MIN_SPAN_SAMPLES = 100
_PROBED_PATHS = 50


@dataclass
class Manifest:
    """``files`` are those that were read. An utterance's speaker is empty if it is not given."""

    kind: str
    files: list[Path]
    utterances: list[Utterance] = field(default_factory=list)
    aliases: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _Header(NamedTuple):
    rate: int
    seconds: float | None
    channels: int


def read_manifest(
    path: Path, audio_root: Path | None = None, bonafide_label: str | None = None
) -> Manifest:
    """``audio_root`` stands for ``$data_root`` and the like, and starts relative paths."""
    manifest = Manifest("a manifest", [path.absolute()])
    rows = read_rows(path, _AUDIO, manifest.warnings)
    kind = None if _plain(rows[0]).get(*_AUDIO) else lhotse.kind_of(rows[0])
    if kind:
        manifest.kind, entries = "a Lhotse manifest", _lhotse_entries(path, kind, rows, manifest)
    else:
        entries = _plain_entries(list(map(_plain, rows)), manifest.warnings)
    _settle_labels(entries, bonafide_label, are_speakers=not kind)
    _locate(entries, path, audio_root, manifest)
    header = cache(_read_header)
    entries = [_in_seconds(e, header(e.audio) if _needs_header(e) else None) for e in entries]
    _name(entries)
    places: dict[str, Entry] = {}
    for entry in entries:
        if (first := places.setdefault(entry.id, entry)) is not entry:
            raise AsvadvError(f"{entry.place}: '{entry.id}' is already listed at {first.place}")
    manifest.utterances = list(map(_utterance, entries))
    manifest.aliases = {entry.alias: entry.id for entry in entries if entry.alias}
    return manifest


def manifests_among(paths: Sequence[str]) -> list[Path]:
    """By their names. Recordings and their supervisions count as one manifest."""
    named = [Path(p) for p in paths if re.search(r"\.(csv|tsv|jsonl?)(\.gz)?$", p, re.IGNORECASE)]
    cuts = [path for path in named if lhotse.CUTS in path.name]
    twins = {_twin(path, lhotse.SUPERVISIONS, lhotse.RECORDINGS) for path in named}
    return cuts or [path for path in named if path not in twins]


def _plain(row: Row) -> Row:
    fields = {plain_name(name): value for name, value in row.fields.items()}
    audio = Row(row.place, fields).get(*_AUDIO)
    if isinstance(audio, dict):  # SpeechBrain's {"file": ..., "start": ..., "stop": ...}
        inner = Row(row.place, {plain_name(name): value for name, value in audio.items()})
        fields |= {**inner.fields, _AUDIO[0]: inner.get(*_AUDIO, "files")}
    else:
        fields |= _offset_and_duration(Row(row.place, fields))
    key = fields.get("key")
    if isinstance(key, str) and word_of(key) not in (*CM_CLASSES, "0", "1"):  # as in WeSpeaker
        fields = {"uttid": fields.pop("key"), **fields}
    return Row(row.place, fields)


def _offset_and_duration(row: Row) -> dict[str, float | None]:
    """Of a span whose headings state a unit, as ``start_ms`` does, or that has no stop."""
    for unit, per_second in _UNITS.items():
        if not any(name.endswith(unit) for name in row.fields):
            continue
        start, stop, duration = (
            row.number(*(name + unit for name in names))
            for names in ((*_START, "offset"), _STOP, _DURATION)
        )
        if start is not None:
            if stop is not None and stop <= start:
                raise row.error(f"{start:g} to {stop:g} is not a span of time")
            duration = duration if stop is None else stop - start
            seconds = duration / per_second if duration else row.number(*_DURATION)
            return {"offset": start / per_second, "duration": seconds}
    if row.fields.keys().isdisjoint(_STOP) and None not in (row.get(*_START), row.get(*_DURATION)):
        return {"offset": row.number(*_START), **dict.fromkeys(_START)}
    return {}


def _plain_entries(rows: Sequence[Row], warnings: list[str]) -> list[Entry]:
    entries = [_plain_entry(row) for row in rows]
    if _counts_samples(rows, warnings):
        for entry, row in zip(entries, rows, strict=True):
            entry.in_samples = row.get(*_START, *_STOP) is not None
    return entries


def _settle_labels(
    entries: Sequence[Entry], bonafide_label: str | None, are_speakers: bool
) -> None:
    """Labels are classes; or else the speakers, if ``are_speakers`` and there are no others."""
    words = {entry.label: word_of(entry.label) for entry in entries}
    values = set(words.values()) - {""}
    if bonafide_label and len(values) == 2 and word_of(bonafide_label) in values:
        for entry in entries:
            is_bonafide = words[entry.label] == word_of(bonafide_label)
            entry.label = entry.label and (BONAFIDE if is_bonafide else SPOOF)
    elif are_speakers and values.isdisjoint(CM_CLASSES) and not any(e.speaker for e in entries):
        for entry in entries:  # as in NeMo
            entry.speaker, entry.label = entry.label, ""


def _plain_entry(row: Row) -> Entry:
    if not (audio := row.text(*_AUDIO)):
        raise row.error("names no audio file; expected a field such as 'wav' or 'audio_filepath'")
    entry = Entry(row.place, row.text(*_ID), row.text(*_SPEAKER), audio, row.text(*_LABEL))
    start, stop = row.number(*_START), row.number(*_STOP)
    if start is not None or stop is not None:
        # As SpeechBrain reads them. Its recipes put the whole file's duration beside these.
        entry.start, entry.end = start or 0.0, None if stop in (start or 0, -1) else stop
    elif row.get("offset", "audiofilepath") is not None:
        entry.start, duration = row.number("offset") or 0.0, row.number(*_DURATION)
        entry.end = entry.start + duration if duration else None
    channel = row.text("channel", "channelselector").lower()
    entry.channel = int(channel) if re.fullmatch("[0-9]{1,4}", channel) else _CHANNELS.get(channel)
    return entry


def _counts_samples(rows: Sequence[Row], warnings: list[str]) -> bool:
    """``start`` and ``stop`` count samples in most of SpeechBrain's recipes, seconds in some."""
    spans = [(row.number(*_START) or 0.0, row.number(*_STOP) or 0.0, row) for row in rows]
    if any(time % 1 for start, stop, _ in spans for time in (start, stop)):
        return False
    lengths = [(stop - start, row) for start, stop, row in spans if stop > start]
    if lengths and all(length == row.number(*_DURATION) for length, row in lengths):
        return False
    if lengths and all(length < _MIN_SPAN_SAMPLES for length, _ in lengths):
        warnings.append(
            f"{lengths[0][1].place}: start and stop were taken for seconds, since no utterance "
            f"would have {_MIN_SPAN_SAMPLES} samples."
        )
        return False
    return True


def _lhotse_entries(path: Path, kind: str, rows: list[Row], manifest: Manifest) -> list[Entry]:
    if kind == lhotse.CUTS:
        return lhotse.of_cuts(rows)
    other = lhotse.SUPERVISIONS if kind == lhotse.RECORDINGS else lhotse.RECORDINGS
    both = {kind: rows}
    if twin := _twin(path, kind, other):
        both[other] = read_rows(twin, _AUDIO, manifest.warnings)
        manifest.files.append(twin.absolute())
    elif kind == lhotse.SUPERVISIONS:
        raise AsvadvError(
            f"{path}: holds Lhotse's supervisions, which name no audio; put their recordings "
            f"beside it, in a file whose name has '{other}' for '{kind}'"
        )
    else:
        manifest.warnings.append(
            f"{path}: no file beside it has '{other}' for '{kind}' in its name, so each "
            "recording is one utterance."
        )
    return lhotse.of_recordings(
        both[lhotse.RECORDINGS], both.get(lhotse.SUPERVISIONS), manifest.warnings
    )


def _twin(path: Path, kind: str, other: str) -> Path | None:
    if kind not in path.name:
        return None
    stem = re.sub(r"(\.jsonl?)?(\.gz)?$", "", path.name.replace(kind, other), count=1)
    names = (stem + form + zipped for form in (".jsonl", ".json") for zipped in (".gz", ""))
    return next(
        filter(Path.is_file, map(path.with_name, (path.name.replace(kind, other), *names))), None
    )


def _locate(entries: list[Entry], path: Path, root: Path | None, manifest: Manifest) -> None:
    """Make the paths absolute. One folder starts them all, so that no two corpora are mixed."""
    files = [entry for entry in entries if not is_pipe(entry.audio)]
    written = files[0].audio if files else ""
    placeholder = next(filter(None, (_PLACEHOLDER.match(entry.audio) for entry in files)), None)
    for entry in files:
        if match := _PLACEHOLDER.match(entry.audio):
            entry.audio = entry.audio[match.end() :]
        if not os.path.isfile(entry.audio):
            entry.audio = os.path.expanduser(entry.audio.replace("\\", "/"))
    folder = Path(os.path.abspath(path.parent))
    near = [folder, Path.cwd()] if placeholder else [Path.cwd(), folder]
    probes = spread([entry.audio for entry in files], _PROBED_PATHS)
    base = max(
        [root.absolute()] if root else [*near, *folder.parents[:2]],
        key=lambda base: sum(os.path.isfile(base / probe) for probe in probes),
    )
    missing = []
    for entry in files:
        entry.audio = os.path.join(base, entry.audio)
        missing += [] if os.path.isfile(entry.audio) else [entry]
    if len(missing) == len(files) > 0 and not os.path.isabs(written):
        wanted = f"that {placeholder[1]} stands for" if placeholder else "that its paths start from"
        raise AsvadvError(
            f"{files[0].place}: '{written}' is not under {base}, nor is any other file of the "
            f"manifest; name the folder {wanted} with --audio-root"
        )
    if missing:
        raise AsvadvError(
            f"{missing[0].place}: no such audio file; {len(missing)} of {len(entries)} entries "
            f"have none: {some_of(entry.audio for entry in missing)}"
        )
    if not root and (placeholder or base not in near):
        manifest.kind += f" whose paths start from {base}"


def _needs_header(entry: Entry) -> bool:
    return bool(entry.start or entry.end or entry.channel is not None) and not is_pipe(entry.audio)


def _read_header(path: str) -> _Header | None:
    try:
        info = soundfile.info(path)
        is_exact = info.format in ("WAV", "WAVEX", "FLAC", "NIST") and info.frames > 0
        return _Header(info.samplerate, info.duration if is_exact else None, info.channels)
    except (soundfile.SoundFileError, TypeError):
        import av

        try:
            with av.open(path, container_options={"protocol_whitelist": "file"}) as container:
                track = container.streams.audio[0]
                return _Header(track.rate, None, len(track.layout.channels))
        except (av.FFmpegError, AttributeError, IndexError, ValueError):
            return None  # decoding will say what is wrong


def _in_seconds(entry: Entry, header: _Header | None) -> Entry:
    if entry.start < 0 or (entry.end is not None and entry.end <= entry.start):
        raise AsvadvError(f"{entry.place}: {entry.start:g} to {entry.end} is not a span of time")
    if entry.in_samples and (entry.start or entry.end):
        if not header or not header.rate:
            raise AsvadvError(
                f"{entry.place}: start and stop count samples, and {entry.audio} has no header "
                "that gives their rate; give offset and duration in seconds"
            )
        entry.start, entry.end = entry.start / header.rate, entry.end and entry.end / header.rate
    slack = 0 if entry.in_samples else _ROUNDING_SECONDS
    whole = header.seconds if header and not entry.start else None
    if whole and entry.end and abs(entry.end - whole) <= slack:
        entry.end = None
    if header and header.channels == 1:  # a side of a call that has a file of its own
        entry.channel = None
    return entry


def _name(entries: Sequence[Entry]) -> None:
    """An entry with no id is named by its path and, among segments, by its place in the file."""
    if not (unnamed := [entry for entry in entries if not entry.id]):
        return
    paths = [path_parts(entry.audio) for entry in unnamed]
    shared, counts = len(shared_folders(paths)), Counter(paths)
    for entry, parts in zip(unnamed, paths, strict=True):
        entry.id = joined_id(parts[shared:])
        if counts[parts] > 1:
            entry.id += "" if entry.channel is None else f"-{entry.channel}"
            entry.id += "".join(f"-{round(1000 * (t or 0)):07d}" for t in (entry.start, entry.end))


def _utterance(entry: Entry) -> Utterance:
    speaker = "" if entry.speaker.lower() in _NO_SPEAKER else as_id(entry.speaker)
    label = label_of(entry.label) or as_id(entry.label) or None

    return Utterance(
        as_id(entry.id),
        speaker,
        entry.audio,
        None,
        label,
        None,
        entry.start,
        entry.end,
        entry.channel,
    )
