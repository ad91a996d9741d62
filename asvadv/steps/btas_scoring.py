"""BTAS's countermeasures on the test set: Tables 4.3 and 4.4, gradients and attention."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from asvadv import metrics
from asvadv.corpora.sampling import spread
from asvadv.data.labels import BONAFIDE
from asvadv.errors import AsvadvError
from asvadv.evaluation import fusion
from asvadv.evaluation.outcomes import figure_row, spread_figure
from asvadv.experiment.job import Job, job_settings
from asvadv.experiment.parts import in_parts
from asvadv.files import write_text
from asvadv.models import LSTMFusion
from asvadv.report.results import Results
from asvadv.steps.btas import utterance_table
from asvadv.steps.btas_training import clips_for, load_run
from asvadv.steps.runtime import choose_device

__all__ = ["score_countermeasures", "time_countermeasures"]


def score_countermeasures(job: Job, batch_size: int, inspected: int, seed: int) -> None:
    """Each run's EER and, with video, gradients and attention on ``inspected`` utterances."""
    folder, device = job.input(f"train/{job.system}"), choose_device(job)
    settings = job_settings(folder).node
    models = [load_run(folder, run, device) for run in range(1, settings["runs"] + 1)]
    clips, attacks = clips_for(job, models[0], "test"), utterance_table(job, "test", "utt2attack")
    keys = [utterance.id for utterance in clips.data]
    is_genuine = np.array([utterance.label == BONAFIDE for utterance in clips.data])
    excerpts = fusion.Excerpts(clips, keys, settings["seconds"], batch_size, device)
    conditions = {"audio alone": clips}
    if clips.crops:
        mismatched = fusion.with_mismatched_video(clips, seed)
        conditions = {"matched video": clips, "mismatched video": mismatched}

    def work(part: Sequence[str]) -> list[list[float]]:
        shown = (replace(excerpts, clips=each, keys=part) for each in conditions.values())
        return [fusion.scores(models, each).tolist() for each in shown]

    results, found = Results(), np.concatenate(job.gather(in_parts(keys, batch_size), work), 2)
    for condition, by_run in zip(conditions, found, strict=True):
        rates = []
        for run, scores in enumerate(by_run, 1):
            rates.append(100 * metrics.eer(scores[is_genuine], scores[~is_genuine])[0])
            scored = zip(clips.data, scores.tolist(), strict=True)
            lines = (f"{u.id} {attacks[u.id]} {u.label} {score!r}\n" for u, score in scored)
            write_text(job.folder / f"scores/run{run}.{condition.split()[0]}.txt", "".join(lines))
        figure = spread_figure(rates, len(keys))
        results.rows.append(figure_row(job.system, "eer_pct", figure, condition=condition))
    if clips.crops and inspected > 0:
        _add_gradients(results, job.system, models, replace(excerpts, keys=spread(keys, inspected)))
        genuine = spread([u.id for u in clips.data if u.label == BONAFIDE], inspected)
        if attentive := [model for model in models if isinstance(model, LSTMFusion)]:
            _add_attention(results, job.system, attentive, replace(excerpts, keys=genuine))
    results.write(job.folder)


def time_countermeasures(job: Job, batch_size: int, utterances: int, repeats: int) -> None:
    """Milliseconds for each query. It is one job, so that no other system runs meanwhile."""
    if min(utterances, repeats) < 1:
        raise AsvadvError("utterances and repeats must be 1 or more")
    device, rows = choose_device(job), []
    machine = "a GPU" if device != "cpu" else f"{torch.get_num_threads()} CPU thread(s)"
    condition = f"{machine}, batches of {batch_size}"
    for system in job.systems():
        if folder := job.optional_input(f"train/{system}"):
            model, seconds = load_run(folder, 1, device), job_settings(folder).node["seconds"]
            clips = clips_for(job, model, "test")
            keys = spread([utterance.id for utterance in clips.data], utterances)
            excerpts = fusion.Excerpts(clips, keys, seconds, batch_size, device)
            value = round(fusion.milliseconds_a_query(model, excerpts, repeats), 3)
            figure = {"value": value, "n": len(keys)}
            rows.append(figure_row(system, "query_ms", figure, condition=condition))
    Results(rows=rows).write(job.folder)


def _add_gradients(
    results: Results, system: str, models: Sequence[torch.nn.Module], excerpts: fusion.Excerpts
) -> None:
    video = 100 * np.array([fusion.video_gradient_share(model, excerpts) for model in models])
    for modality, shares in ("audio", 100 - video), ("video", video):
        figure = spread_figure(shares.tolist(), len(excerpts.keys))
        results.rows.append(figure_row(system, "gradient_share_pct", figure, condition=modality))


def _add_attention(
    results: Results, system: str, models: Sequence[LSTMFusion], excerpts: fusion.Excerpts
) -> None:
    weights = [fusion.attention_weights(model, excerpts) for model in models]
    means = np.array([fusion.mean_by_offset(each, models[0]) for each in weights])
    results.charts += fusion.attention_charts(system, weights[0][0], means)
    for offset, shares in enumerate(100 * means.T, start=-models[0].attention.window):
        figure = spread_figure(shares.tolist(), len(excerpts.keys))
        about = {"condition": f"frame {offset:+d}", "offset": offset}
        results.rows.append(figure_row(system, "attention_pct", figure, **about))
