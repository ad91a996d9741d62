"""Mouth crops for BTAS: the genuine utterances' own, and which of them each spoof takes."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from asvadv.corpora.avspoof import PARTS, source_of
from asvadv.corpora.sampling import seed_for
from asvadv.data import FRAME_RATE, SAMPLE_RATE, DataDir, Utterance
from asvadv.data.labels import BONAFIDE
from asvadv.data.video import frames_in
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.report.results import Results
from asvadv.steps.prepare.btas import ALIGNED, GENUINE, SOURCES, utterance_table
from asvadv.steps.preparing import list_left_out, prepared
from asvadv.steps.video.cropping import NO_VIDEO, Shot, store_crops

__all__ = ["crop_mouths"]


def crop_mouths(job: Job, size: int, seed: int) -> None:
    """Crop the mouth from each aligned utterance's video, to a square of ``size`` pixels.

    It leaves the crops, and data dirs of the utterances that have video. A spoof takes the video of
    the genuine utterance that it was made from. Failing that, a spoof of AVspoof takes the video of
    another utterance of the speaker whom it claims to be.
    """
    aligned = DataDir.read(job.input("transcripts") / ALIGNED)
    problems: list[str] = []
    store = store_crops(job, _shots(aligned), "mouth", size, problems)
    filmed, by_speaker = set(store.spans), defaultdict(list)
    for key in sorted(store.spans):
        by_speaker[aligned[key].speaker].append(key)
    counts: Counter[str] = Counter()
    for part in PARTS:
        data, (sources, is_listed) = prepared(job, part), _sources(job, part, filmed)
        speakers = set(data.speakers)
        for spoof in (u for u in data if u.label != BONAFIDE):
            if source := sources.get(spoof.id):
                counts["source"] += 1
                counts["foreign"] += aligned[source].speaker not in speakers
            elif is_listed:
                problems.append(f"{spoof.id} was made for a clip that has no video")
                continue
            elif own := by_speaker.get(spoof.speaker):
                counts["stand-in"] += 1
                source = own[seed_for(seed, spoof.id) % len(own)]
            else:
                problems.append(f"{spoof.id} is of a speaker who has no video")
                continue
            store.spans[spoof.id] = store.spans[source]
        kept = DataDir(u for u in data if u.id in store.spans)
        if len({u.label for u in kept}) < 2:
            raise AsvadvError(f"no genuine utterance or no spoof of {part} has video")
        kept.write(job.folder / part)
    store.write()
    job.say(
        f"{counts['source']} spoofs take their source's video, and {counts['stand-in']} another "
        "of their speaker's"
    )
    warnings = list_left_out(job, problems, NO_VIDEO)
    if counts["foreign"]:
        warnings.append(
            f"{counts['foreign']} conversions show their source speaker, who belongs to another "
            "set: a model can tell those by the face."
        )
    Results(warnings=warnings).write(job.folder)


def _sources(job: Job, part: str, filmed: set[str]) -> tuple[dict[str, str | None], bool]:
    """Each utterance's source among the ``filmed``; and whether a table says so, or the names."""
    if (job.input("data") / part / SOURCES).exists():
        listed = utterance_table(job, part, SOURCES).items()
        return {key: source for key, source in listed if source in filmed}, True
    genuine, own = (utterance_table(job, name, "utt2stem") for name in (GENUINE, part))
    by_stem = {genuine[key]: key for key in filmed}
    return {key: by_stem.get(source_of(stem) or "") for key, stem in own.items()}, False


def _shots(aligned: Iterable[Utterance]) -> list[Shot]:
    """Several microphones record one sentence: spans that overlap share a file."""
    shots: list[Shot] = []
    for utterance in sorted(aligned, key=lambda u: (u.audio, u.start)):
        video, first = Path(utterance.audio), round(utterance.start * FRAME_RATE)
        count = frames_in(round((utterance.duration or 0) * SAMPLE_RATE))
        if not shots or shots[-1].video != video or first >= shots[-1].first + shots[-1].count:
            shots.append(Shot(f"{utterance.speaker}/{len(shots)}", video, first, count, {}))
        shot = shots[-1]
        offset = first - shot.first
        members = {**shot.utterances, utterance.id: (offset, count)}
        shots[-1] = shot._replace(count=max(shot.count, offset + count), utterances=members)
    return shots
