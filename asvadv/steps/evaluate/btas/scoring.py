"""BTAS's countermeasures on the test set: Tables 4.3 and 4.4, gradients and attention."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from asvadv.corpora import sampling
from asvadv.data.labels import BONAFIDE
from asvadv.data.speakers import known_speakers
from asvadv.errors import AsvadvError
from asvadv.evaluation.metrics import Estimate
from asvadv.evaluation.outcomes import Outcome, Setting, write_outcomes
from asvadv.evaluation.rows import Row, row, rows, spread
from asvadv.experiment.job import Job, job_settings
from asvadv.experiment.parts import in_parts
from asvadv.files import write_text
from asvadv.loaders.experiment import load_run
from asvadv.models import LSTMFusion
from asvadv.report.results import Results
from asvadv.steps.evaluate.btas import fusion
from asvadv.steps.prepare.btas import utterance_table
from asvadv.steps.runtime import choose_device
from asvadv.steps.train.btas import clips_for

__all__ = ["score_countermeasures", "time_countermeasures"]


def score_countermeasures(
    job: Job,
    batch_size: int,
    inspected: int,
    seed: int,
    by_attack: bool = False,
    delays: Sequence[int] = (),
) -> None:
    """Score the test set with each training run of a countermeasure; leave the EER and scores.

    A model that takes video is scored with each spoof's own video, and again with that of another
    sentence. ``by_attack`` gives each spoofing attack's EER instead, with its own video only. On
    ``inspected`` utterances, it also measures the video's share of the score's gradient, and an
    ``LSTMFusion``'s attention weights. It measures those weights again with the video late by each
    of the ``delays``, in frames.
    """
    folder, device = job.input(f"train/{job.system}"), choose_device(job)
    settings = job_settings(folder).node
    models = [load_run(folder, run).to(device) for run in range(1, settings["runs"] + 1)]
    clips, attacks = clips_for(job, models[0], "test"), utterance_table(job, "test", "utt2attack")
    keys, speakers = [utterance.id for utterance in clips.data], known_speakers(clips.data)
    excerpts = fusion.Excerpts(clips, keys, settings["seconds"], batch_size, device)
    conditions = {"audio alone": clips}
    if clips.crops and by_attack:
        conditions = {"matched video": clips}
    elif clips.crops:
        mismatched = fusion.with_mismatched_video(clips, seed)
        conditions = {"matched video": clips, "mismatched video": mismatched}

    def work(part: Sequence[str]) -> list[list[float]]:
        shown = (replace(excerpts, clips=each, keys=part) for each in conditions.values())
        return [fusion.scores(models, each).tolist() for each in shown]

    outcomes, found = [], np.concatenate(job.gather(in_parts(keys, batch_size), work), 2)
    for condition, by_run in zip(conditions, found, strict=True):
        setting = Setting(job.system, condition=condition)
        for run, scores in enumerate(by_run.tolist(), 1):
            pairs = list(zip(clips.data, scores, strict=True))
            own = (Outcome.of_score(setting, u.id, int(u.label == BONAFIDE), s) for u, s in pairs)
            outcomes += [o._replace(group=run, speaker=speakers.get(o.key)) for o in own]
            lines = (f"{u.id} {attacks[u.id]} {u.label} {score!r}\n" for u, score in pairs)
            write_text(job.folder / f"scores/run{run}.{condition.split()[0]}.txt", "".join(lines))
    if by_attack:
        kinds = sorted({attacks[each.key] for each in outcomes if not each.label})
        parts = ((kind, o) for kind in kinds for o in outcomes if o.label or attacks[o.key] == kind)
        outcomes = [each.under(condition=kind) for kind, each in parts]
    write_outcomes(job.folder, outcomes)
    results = Results(rows=rows(outcomes, ["eer_pct"]))
    if clips.crops and inspected > 0:
        some = replace(excerpts, keys=sampling.spread(keys, inspected))
        results.rows += _gradient_rows(job.system, models, some)
        genuine = sampling.spread([u.id for u in clips.data if u.label == BONAFIDE], inspected)
        if attentive := [model for model in models if isinstance(model, LSTMFusion)]:
            shown = replace(excerpts, keys=genuine)
            _add_attention(results, job.system, attentive, shown)
            results.rows += _delay_rows(job.system, attentive, shown, delays)
    results.write(job.folder)


def time_countermeasures(job: Job, batch_size: int, utterances: int, repeats: int) -> None:
    """Report the milliseconds that each trained countermeasure takes to score one utterance.

    It takes so many test ``utterances``, and times each batch ``repeats`` times. All the systems
    are timed in one job, so that none runs beside another.
    """
    if min(utterances, repeats) < 1:
        raise AsvadvError("utterances and repeats must be 1 or more")
    device, found = choose_device(job), []
    machine = "a GPU" if device != "cpu" else f"{torch.get_num_threads()} CPU thread(s)"
    condition = f"{machine}, batches of {batch_size}"
    for system in job.systems():
        if folder := job.optional_input(f"train/{system}"):
            model, seconds = load_run(folder).to(device), job_settings(folder).node["seconds"]
            clips = clips_for(job, model, "test")
            keys = sampling.spread([utterance.id for utterance in clips.data], utterances)
            excerpts = fusion.Excerpts(clips, keys, seconds, batch_size, device)
            value = round(fusion.milliseconds_a_query(model, excerpts, repeats), 3)
            setting = Setting(system, condition=condition)
            found.append(row(setting, "query_ms", Estimate(value, len(keys))))
    Results(rows=found).write(job.folder)


def _gradient_rows(system: str, models: list[Any], excerpts: fusion.Excerpts) -> Iterator[Row]:
    video = 100 * np.array([fusion.video_gradient_share(model, excerpts) for model in models])
    for modality, shares in ("audio", 100 - video), ("video", video):
        estimate = spread(shares.tolist(), len(excerpts.keys))
        yield row(Setting(system, condition=modality), "gradient_share_pct", estimate)


def _add_attention(results: Results, system: str, models: list[LSTMFusion], excerpts: Any) -> None:
    weights = [fusion.attention_weights(model, excerpts) for model in models]
    means = np.array([fusion.mean_by_offset(each, models[0]) for each in weights])
    results.charts += fusion.attention_charts(system, weights[0][0], means)
    for offset, shares in enumerate((100 * means.T).tolist(), start=-models[0].attention.window):
        setting = Setting(system, condition=f"frame {offset:+d}", details=(("offset", offset),))
        results.rows.append(row(setting, "attention_pct", spread(shares, len(excerpts.keys))))


def _delay_rows(
    system: str, models: list[LSTMFusion], excerpts: Any, delays: Sequence[int]
) -> Iterator[Row]:
    """The weight of the frame that belongs to the sound, and the frame that gets the most."""
    window = models[0].attention.window
    for delay in delays:
        if not isinstance(delay, int) or abs(delay) > window:
            raise AsvadvError(f"delays must be whole frames from -{window} to {window}: {delay}")
        weights = ((fusion.attention_weights(each, excerpts, delay), each) for each in models)
        means = np.array([fusion.mean_by_offset(*pair) for pair in weights])
        setting = Setting(system, condition=f"delay {delay:+d}", details=(("delay", delay),))
        found = {
            "own_frame_attention_pct": 100 * means[:, window + delay],
            "attended_frame": means.argmax(1) - float(window),
        }
        for metric, values in found.items():
            yield row(setting, metric, spread(values.tolist(), len(excerpts.keys)))
