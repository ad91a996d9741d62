"""Finding BTAS's utterances in the session videos, and checking that by transcripts."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from asvadv.corpora import video_map as maps
from asvadv.corpora.alignment import Recording
from asvadv.corpora.avspoof import Release
from asvadv.corpora.sampling import in_turn, shuffled
from asvadv.corpora.transcripts import Transcribe, difference, try_recognizer
from asvadv.data import SAMPLE_RATE, DataDir, Utterance, read_audio
from asvadv.data.audio import LSB, Samples
from asvadv.data.speakers import known_speakers
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.metrics import Estimate, share
from asvadv.evaluation.outcomes import Setting
from asvadv.evaluation.rows import Row, row
from asvadv.experiment.job import Job
from asvadv.metrics.bootstrap import SpeakerDraws
from asvadv.models.recognizers import SpeechBrainRecognizer, TransformersRecognizer
from asvadv.report.results import Results
from asvadv.steps.prepare.btas import ALIGNED, GENUINE, corpus_root, utterance_table
from asvadv.steps.preparing import list_left_out, prepared
from asvadv.steps.runtime import choose_device, watch_named_files
from asvadv.steps.train.recognizer import load_recognizer

__all__ = ["align", "check_transcripts"]

_SYSTEM = "alignment"


def align(job: Job, video_map: str | None, shift_seconds: float, min_correlation: float) -> None:
    """Find each genuine utterance in its session's video, and write the data dir ``aligned``.

    ``video_map`` is a file that names each session's video, by default ``videos.txt`` in the
    corpus; without one, the step does nothing. The search begins within ``shift_seconds`` of each
    onset of speech in the video's sound. An utterance whose best normalised cross-correlation is
    below ``min_correlation`` gets no video.
    """
    if not 0 < min_correlation < 1 or shift_seconds < 0:
        raise AsvadvError("min_correlation must be between 0 and 1, and shift_seconds 0 or more")
    if (known := job.input("data") / ALIGNED).is_dir():
        job.say("the utterances were cut from their videos, so their places are known")
        return DataDir.read(known).write(job.folder / ALIGNED)
    root = Release.find(corpus_root(job), None).root
    path = Path(video_map).absolute() if video_map else root / maps.DEFAULT_NAME
    job.watch(path)
    if not video_map and not path.exists():
        job.say(f"there is no video: {path} is absent, and video_map is not set")
        return
    videos, data = maps.read_video_map(path), prepared(job, GENUINE)
    by_video, problems = defaultdict(list), []
    for key, stem in utterance_table(job, GENUINE, "utt2stem").items():
        if video := maps.video_for(stem, videos):
            by_video[video].append(data[key])
        else:
            problems.append(f"{key} has no video in {path.name}")
    aligned = []
    for number, video in enumerate(tqdm(by_video, leave=False, disable=not job.options.progress)):
        job.watch(video)
        recording = Recording(read_audio(video), shift_seconds)
        for utterance in by_video[video]:
            start, correlation, _ = recording.find(data.load_audio(utterance.id), min_correlation)
            if correlation < min_correlation:
                problems.append(f"{utterance.id} correlates {correlation:.2f} at best with {video}")
            else:
                end = round(start + data.seconds(utterance.id), 7)
                in_video = replace(utterance, audio=str(video), recording=f"v{number}")
                aligned.append(replace(in_video, start=start, end=end))
    _keep(job, data, aligned, problems, "aligned_pct", "unaligned")


def check_transcripts(
    job: Job, source: str | None, most_difference: float, trial_utterances: int
) -> None:
    """Write the data dir ``aligned`` anew, without the utterances whose video says something else.

    Two transcripts agree if their edit distance in letters, over the longer one's length, is at
    most ``most_difference``. The recogniser is the recipe's own, unless ``source`` names a
    SpeechBrain folder or hub id, or ``transformers=FOLDER_OR_ID``. It is first tested on
    ``trial_utterances`` utterances; if it is too weak, or there is none, all are kept with a
    warning.
    """
    data, aligned = prepared(job, GENUINE), DataDir.read(job.input("align") / ALIGNED)
    transcribe = _recognizer(job, source)
    unchecked = "there is no recogniser; set librispeech_root or pretrained_recognizer"
    measured: list[Row] = []
    if transcribe:
        keys = _other_sentences(utterance_table(job, GENUINE, "utt2stem"), trial_utterances)
        fitness = try_recognizer(transcribe, [data.load_audio(k) for k in keys], most_difference)
        job.say(str(fitness))
        for name, value in ("noisy_copy", fitness.steady), ("other_sentence", fitness.confused):
            agreeing = Estimate(100 * value, fitness.n)
            measured.append(row(Setting(_SYSTEM), f"{name}_agrees_pct", agreeing))
        unchecked = "" if fitness.enough else f"the recogniser is too weak: {fitness}"
    if unchecked or not transcribe:
        warning = f"The alignment was not checked by transcripts, since {unchecked}."
        job.say(f"Warning: {warning}")
        aligned.write(job.folder / ALIGNED)
        Results(warnings=[warning], rows=measured).write(job.folder)
        return
    kept, problems = [], []
    for utterance, span in _spans(aligned):
        own = data.load_audio(utterance.id)
        # A clip's utterance is its video's very sound.
        is_same = len(own) == len(span) and np.allclose(own, span.clip(-1, 1), rtol=0, atol=2 * LSB)
        texts = () if is_same else (transcribe(own), transcribe(span))
        if not texts or difference(*texts) <= most_difference:
            kept.append(utterance)
        else:
            problems.append('{} says "{}", and its video "{}"'.format(utterance.id, *texts))
    _keep(job, aligned, kept, problems, "transcripts_agree_pct", "disagreements", measured)


def _keep(
    job: Job,
    tried: DataDir,
    kept: list[Utterance],
    problems: list[str],
    metric: str,
    listing: str,
    more: Sequence[Row] = (),
) -> None:
    keys, speakers = {utterance.id for utterance in kept}, known_speakers(tried)
    draws = SpeakerDraws.of_names([speakers.get(utterance.id) for utterance in tried])
    estimate = share((utterance.id in keys for utterance in tried), draws)
    results = Results(rows=[row(Setting(_SYSTEM), metric, estimate)] if estimate else [])
    results.rows += more
    cause = f"are left without video: {some_of((each.split()[0] for each in problems), 2)}"
    results.warnings += list_left_out(job, problems, f"genuine utterance(s) {cause}", listing)
    if not kept:
        raise AsvadvError(f"no utterance is left; the first: {problems[0]}")
    job.say(f"{len(kept)} of {len(kept) + len(problems)} utterances are kept")
    DataDir(kept).write(job.folder / ALIGNED)
    results.write(job.folder)


def _recognizer(job: Job, source: str | None) -> Transcribe | None:
    device = choose_device(job)
    watch_named_files(job, "source")
    model: Any = None
    if source:
        place = source.removeprefix("transformers=")
        model = (SpeechBrainRecognizer if place == source else TransformersRecognizer)(
            place, device
        )
    elif trained := job.optional_input("recognizer"):
        model = load_recognizer(trained, device)
    if model is None:
        return None
    return torch.no_grad()(lambda sound: model.transcribe(torch.from_numpy(sound).to(device)))


def _other_sentences(stems: Mapping[str, str], most: int) -> list[str]:
    """Utterances in such an order that neighbours are different sentences."""
    by_sentence = defaultdict(list)
    for key in shuffled(stems, 0):
        by_sentence[Path(stems[key]).name].append(key)
    keys = in_turn(by_sentence.values())[:most]
    names = [Path(stems[key]).name for key in keys]
    return [key for n, key in enumerate(keys) if not n or names[n] != names[n - 1]]


def _spans(aligned: Iterable[Utterance]) -> Iterator[tuple[Utterance, Samples]]:
    """Each video's sound is decoded once."""
    video, sound = None, np.zeros(0, dtype=np.float32)
    for u in sorted(aligned, key=lambda utterance: utterance.audio):
        if u.audio != video:
            video, sound = u.audio, read_audio(u.audio)
        yield u, sound[round(u.start * SAMPLE_RATE) : round((u.end or 0) * SAMPLE_RATE)]
