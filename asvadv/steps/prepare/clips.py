"""From a plain folder of talking-face clips to BTAS's data dirs, with spoofs made of the clips."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from asvadv.corpora import SYNTHETIC_MARK, clips
from asvadv.corpora.asvspoof2019 import count_classes
from asvadv.corpora.avspoof import NO_ATTACK, PARTS
from asvadv.corpora.sampling import seed_for, shuffled
from asvadv.corpora.trials import by_speaker
from asvadv.data import FRAME_RATE, SAMPLE_RATE, DataDir, Utterance, read_audio, write_audio
from asvadv.data.audio import LSB, Samples
from asvadv.data.labels import SPOOF
from asvadv.data.tables import write_table
from asvadv.data.video import SAMPLES_PER_FRAME
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.files import file_name
from asvadv.steps.prepare.btas import ALIGNED, GENUINE, SOURCES
from asvadv.steps.preparing import describe_data, list_left_out
from asvadv.steps.runtime import watch_named_files

__all__ = ["ask_for_clips", "prepare"]

SWAPPED, VOCODED = "swapped", "vocoded"
_HELD_OUT_SHARE = 0.2
_MIN_SPEAKERS_TO_HOLD_OUT = 5


class _Cut(NamedTuple):
    """A clip's span in its video, its sound in a file, and how many frames its speech lasts."""

    in_video: Utterance
    utterance: Utterance
    spoken_frames: int


def ask_for_clips(job: Job) -> None:
    """Stop with an error that asks for a folder of talking-face clips as ``--data-root``."""
    raise AsvadvError("name a folder of talking-face clips, such as GRID's, with --data-root")


def prepare(
    job: Job,
    seconds: float,
    lead_frames: int,
    train_swaps: int,
    test_swaps: int,
    vocoder: nn.Module | None,
    max_clips: int | None,
    seed: int,
) -> None:
    """Make spoofs from talking-face clips, and write the data dirs ``train``, ``dev`` and ``test``.

    Each clip is cut to ``seconds``, from ``lead_frames`` video frames before its speech. A spoof
    keeps the picture and replaces the sound: by that of another clip of the same speaker and set
    (``train_swaps`` for each training clip, and ``test_swaps`` for the others), or by its own after
    the ``vocoder``. A fifth of the speakers, or of the clips if there are fewer than five speakers,
    is held out for ``dev``, and as many for ``test``.
    """
    if seconds < 0.2 or min(lead_frames, train_swaps, test_swaps) < 0:
        raise AsvadvError("seconds must be 0.2 or more, and lead_frames and the swaps 0 or more")
    if (root := job.data_root()) is None:
        return ask_for_clips(job)
    job.watch(root)
    watch_named_files(job, "vocoder")
    found, problems = DataDir(clips.find_clips(root)), list[str]()
    chosen = [found[key] for key in shuffled((u.id for u in found), seed)[:max_clips]]
    frames = round(seconds * FRAME_RATE)
    cuts = {c.utterance.id: c for c in _cut(job, chosen, frames, lead_frames, problems)}
    warnings = list_left_out(job, problems, "clip(s) cannot be used")
    sizes = []
    for part, own in _split([each.utterance for each in cuts.values()], seed, warnings).items():
        count = train_swaps if part == "train" else test_swaps
        made = [(each, NO_ATTACK, each.id) for each in own]
        made += _swapped(own, cuts, count)
        made += _vocoded(job, own, vocoder, seed) if vocoder else ()
        counts = count_classes(utterance for utterance, *_ in made)
        sizes.append("{} {}/{}".format(part, *counts))
        if not all(counts):
            raise AsvadvError(
                f"{root}: {len(cuts)} usable clip(s) leave a class empty: {sizes[-1]} "
                "genuine/spoof" + "".join(f"; {problem}" for problem in problems[:1])
            )
        DataDir(utterance for utterance, *_ in made).write(job.folder / part)
        write_table(job.folder / part / "utt2attack", {u.id: attack for u, attack, _ in made})
        write_table(job.folder / part / SOURCES, {u.id: source for u, _, source in made})
    DataDir(each.utterance for each in cuts.values()).write(job.folder / GENUINE)
    write_table(job.folder / GENUINE / "utt2stem", {key: key for key in cuts})
    DataDir(each.in_video for each in cuts.values()).write(job.folder / ALIGNED)
    synthetic = (root / SYNTHETIC_MARK).exists()
    corpus = f"{len(cuts)} clips of {'SYNTHETIC faces' if synthetic else root.name}"
    describe_data(job, f"{corpus}; genuine/spoof: {', '.join(sizes)}", synthetic, False, warnings)


def _cut(
    job: Job, found: Sequence[Utterance], frames: int, lead: int, problems: list[str]
) -> Iterator[_Cut]:
    """All have one length, and their speech starts in the same frame, so neither tells a swap."""
    for clip in found:
        try:
            sound = read_audio(clip.audio)
        except AsvadvError as error:
            problems.append(f"{clip.id} {error}")
            continue
        onset, last = clips.speech_frames(sound) or (-1, -1)
        first, seconds = onset - lead, frames / FRAME_RATE
        part = sound[max(0, first) * SAMPLES_PER_FRAME :][: frames * SAMPLES_PER_FRAME]
        if onset < 0:
            problems.append(f"{clip.id} is silent")
        elif first < 0:
            problems.append(f"{clip.id} has fewer than lead_frames ({lead}) before its speech")
        elif len(part) < frames * SAMPLES_PER_FRAME:
            left = len(part) / SAMPLE_RATE
            problems.append(f"{clip.id} ends after {left:g} s, and {seconds:g} s are needed")
        else:
            start, end = first / FRAME_RATE, (first + frames) / FRAME_RATE
            clip = replace(clip, duration=seconds)
            in_video = replace(clip, recording=f"{clip.id}.video", start=start, end=end)
            yield _Cut(in_video, _stored(job, clip, part), last - onset)


def _stored(job: Job, utterance: Utterance, sound: Samples) -> Utterance:
    """In whole steps of 16 bits, as a vocoder's output is, or that would tell the classes apart."""
    path = job.folder / "wav" / f"{file_name(utterance.id)}.wav"
    write_audio(path, np.clip(LSB * np.round(sound / LSB), -1, 1 - LSB))
    return replace(utterance, audio=str(path))


def _split(found: list[Utterance], seed: int, warnings: list[str]) -> dict[str, list[Utterance]]:
    groups = by_speaker(found)
    if len(groups) < _MIN_SPEAKERS_TO_HOLD_OUT:
        warnings.append(
            f"With {len(groups)} speaker(s), clips were held out and not speakers: the results "
            "say nothing about other people."
        )
        groups = {each.id: [each] for each in found}
    order, count = shuffled(groups, seed), round(_HELD_OUT_SHARE * len(groups))
    names = order[2 * count :], order[count : 2 * count], order[:count]
    sets = ([each for name in own for each in groups[name]] for own in names)
    return dict(zip(PARTS, sets, strict=True))


def _swapped(
    found: list[Utterance], cuts: Mapping[str, _Cut], count: int
) -> Iterator[tuple[Utterance, str, str]]:
    for own in by_speaker(found).values():
        for picture, sound in clips.swaps({u.id: cuts[u.id].spoken_frames for u in own}, count):
            name = f"{picture}-{SWAPPED}-{sound}"
            yield replace(cuts[sound].utterance, id=name, label=SPOOF), SWAPPED, picture


def _vocoded(
    job: Job, found: list[Utterance], vocoder: nn.Module, seed: int
) -> Iterator[tuple[Utterance, str, str]]:
    for each in found:
        torch.manual_seed(seed_for(seed, each.id))
        with torch.no_grad():
            sound = vocoder(torch.from_numpy(read_audio(each.audio))[None])[0].numpy()
        spoof = replace(each, id=f"{each.id}-{VOCODED}", label=SPOOF)
        yield _stored(job, spoof, sound), VOCODED, each.id
