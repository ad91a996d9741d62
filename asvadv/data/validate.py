"""Finding unusable recordings before training does."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from asvadv.data.audio import MOST_OVERSHOOT_SECONDS, SAMPLE_RATE, read_with_notes
from asvadv.data.datadir import DataDir, Utterance
from asvadv.data.feature_store import FeatureStore
from asvadv.errors import AsvadvError


@dataclass
class AudioCheck:
    """Durations of the usable utterances, in seconds, and a sentence on each of the others.

    ``warnings`` are sentences on audio that is usable, but may not be what was meant.
    """

    durations: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_audio(
    data: DataDir, utterances: Iterable[Utterance], least_seconds: float = 0.0, workers: int = 1
) -> AudioCheck:
    """Decode the utterances in full: a sound header does not make a sound file."""

    def inspect(utterance: Utterance) -> tuple[str, float | str]:
        try:
            samples = data.load_audio(utterance.id)
        except AsvadvError as error:
            return utterance.id, str(error)
        seconds = len(samples) / SAMPLE_RATE
        if not samples.any():
            cause = _why_silent(data, utterance)
        elif seconds < least_seconds:
            cause = f"lasts {seconds:g} s, and {least_seconds:g} s are needed"
        elif utterance.duration and abs(utterance.duration - seconds) > MOST_OVERSHOOT_SECONDS:
            cause = f"lasts {seconds:g} s, but the tables say {utterance.duration:g} s"
        else:
            return utterance.id, seconds
        return utterance.id, f"utterance '{utterance.id}': {utterance.audio}: {cause}"

    listed = list(utterances)
    # One recording after another, since one that cannot be sought in is decoded once and kept.
    in_turn = sorted(listed, key=lambda utterance: (utterance.audio, utterance.channel or 0))
    with ThreadPoolExecutor(workers) as pool:  # the decoders release the GIL
        outcomes = dict(pool.map(inspect, in_turn))
    check = AudioCheck(warnings=data.warnings)
    for utterance in listed:
        if isinstance(found := outcomes[utterance.id], str):
            check.problems.append(found)
        else:
            check.durations[utterance.id] = found
    return check


def _why_silent(data: DataDir, u: Utterance) -> str:
    """Channels in exactly opposite phase leave nothing."""
    _, notes = read_with_notes(u.audio, u.start, u.end, data.allow_pipes, u.channel)
    return ", and ".join(["is digital silence", *notes])


def check_features(scp: Path, allow_pipes: bool) -> list[str]:
    """A warning for the first entry that cannot be read. No command needs the features."""
    try:
        for _ in FeatureStore(scp, allow_pipes=allow_pipes).values():
            pass
    except AsvadvError as error:
        return [f"the features cannot be read: {error}"]
    return []
