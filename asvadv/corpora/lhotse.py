"""Lhotse's manifests: cuts, or recordings with their supervisions."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from asvadv.corpora.manifest_entries import Entry, Row
from asvadv.errors import some_of

CUTS, RECORDINGS, SUPERVISIONS = "cuts", "recordings", "supervisions"


def kind_of(row: Row) -> str | None:
    """Which of Lhotse's manifests a row is from, if any."""
    if "supervisions" in row.fields or str(row.get("type")).endswith("Cut"):
        return CUTS
    if "sources" in row.fields:
        return RECORDINGS
    return SUPERVISIONS if {"recording_id", "start"} <= row.fields.keys() else None


def of_cuts(cuts: Sequence[Row]) -> list[Entry]:
    """An entry for each supervision, as far as it lies in its cut; or for a cut that has none."""
    found = [(cut.text("id"), entry) for cut in cuts for entry in _of_cut(cut)]
    counts = Counter(entry.id for _, entry in found)
    for cut, entry in found:
        if counts[entry.id] > 1 and entry.id != cut:  # windows of one supervision share its id
            entry.id = cut if entry.alias else f"{cut}-{entry.id}"
    return [entry for _, entry in found]


def of_recordings(
    recordings: Sequence[Row], supervisions: Sequence[Row] | None, warnings: list[str]
) -> list[Entry]:
    """An entry for each supervision or, with no manifest of those, for each recording."""
    by_id: dict[str, Row] = {}
    for row in recordings:
        if (first := by_id.setdefault(row.text("id"), row)) is not row:
            raise row.error(f"'{row.text('id')}' is already listed at {first.place}")
    if supervisions is None:
        return [_entry(row, row, None, 0.0, None) for row in recordings]
    entries = []
    for row in supervisions:
        if (name := row.text("recording_id")) not in by_id:
            raise row.error(f"the recording '{name}' is not among the recordings")
        entries.append(_entry(row, by_id[name], row.get("channel"), *_span(row)))
    if unused := sorted(by_id.keys() - {row.text("recording_id") for row in supervisions}):
        warnings.append(
            f"{len(unused)} recording(s) have no supervision, and were left out: {some_of(unused)}."
        )
    return entries


def _of_cut(cut: Row) -> Iterator[Entry]:
    if not isinstance(cut.get("recording"), dict):
        raise cut.error(
            f"the cut '{cut.text('id')}' is not a span of one recording; mixed, padded and "
            "feature-only cuts need their audio saved first, with CutSet.save_audios"
        )
    recording, (start, end) = Row(cut.place, cut.get("recording")), _span(cut)
    supervisions = _rows(cut, "supervisions")
    if not supervisions:
        yield _entry(cut, recording, cut.get("channel"), start, end)
    for row in supervisions:
        first, last = (start + time for time in _span(row))
        # A cut of one channel is that channel, whatever its supervisions name.
        is_mono = not isinstance(cut.get("channel"), list)
        channel = (cut if is_mono else row).get("channel")
        entry = _entry(row, recording, channel, max(start, first), min(end, last))
        entry.label = entry.label or _label(cut)
        entry.alias = cut.text("id") if len(supervisions) == 1 else ""
        yield entry


def _entry(row: Row, recording: Row, channels: Any, start: float, end: float | None) -> Entry:
    for transform in _rows(recording, "transforms"):
        if (name := transform.text("name")) != "Resample":
            raise recording.error(
                f"the recording '{recording.text('id')}' has the transform {name}, which only "
                "Lhotse applies; save its audio first, with CutSet.save_audios"
            )
    audio, channel = _source(recording, channels, row)
    name, speaker = row.text("id"), row.text("speaker")
    return Entry(row.place, name, speaker, audio, _label(row), start, end, channel=channel)


def _source(recording: Row, channels: Any, row: Row) -> tuple[str, int | None]:
    """The file or command that has these channels, and their place in it; None is all of it."""
    sources = _rows(recording, "sources")
    offered = [_listed(source.get("channels") or 0) for source in sources]
    wanted = [n for own in offered for n in own] if channels is None else _listed(channels)
    for source, own in zip(sources, offered, strict=True):
        is_whole = sorted(map(str, wanted)) == sorted(map(str, own))
        if is_whole or (len(wanted) == 1 and wanted[0] in own):
            kind, audio = source.text("type"), source.text("source")
            if kind not in ("file", "command"):
                raise recording.error(f"a source must be a file or a command, not '{kind}'")
            return audio + " |" * (kind == "command"), None if is_whole else own.index(wanted[0])
    raise row.error(
        f"'{row.text('id')}' asks for the channels {wanted}, and its recording's sources have "
        f"{offered}; give one channel, or all those of one source"
    )


def _span(row: Row) -> tuple[float, float]:
    start, duration = row.number("start"), row.number("duration")
    if start is None or duration is None:
        raise row.error(f"'{row.text('id')}' needs a start and a duration")
    return start, start + duration


def _label(row: Row) -> str:
    custom = row.get("custom")
    return Row(row.place, custom).text("label", "key") if isinstance(custom, dict) else ""


def _rows(row: Row, name: str) -> list[Row]:
    listed = row.get(name) or []
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise row.error(f"'{name}' must be a list of objects")
    return [Row(row.place, each) for each in listed]


def _listed(channels: Any) -> list[Any]:
    return channels if isinstance(channels, list) else [channels]
