"""What a countermeasure makes of audio and video: scores, gradients, attention and time."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asvadv.attacks.freeze import frozen
from asvadv.corpora.sampling import batched, seed_for
from asvadv.data.crop_store import CropStore
from asvadv.data.excerpts import Clips
from asvadv.data.labels import BONAFIDE
from asvadv.metrics.curves import Floats
from asvadv.models import LSTMFusion
from asvadv.models.clips import Clip, inputs_for


@dataclass(frozen=True)
class Excerpts:
    """The first ``seconds`` of some utterances, in batches."""

    clips: Clips
    keys: Sequence[str]
    seconds: float
    batch_size: int
    device: str = "cpu"

    def __iter__(self) -> Iterator[Clip]:
        for keys in batched(self.keys, self.batch_size):
            items = [self.clips.excerpt(key, self.seconds) for key in keys]
            yield {name: torch.stack([i[name] for i in items]).to(self.device) for name in items[0]}


def with_mismatched_video(clips: Clips, seed: int) -> Clips:
    """Each spoof gets the video of some other genuine sentence of the speaker whom it claims."""
    assert clips.crops
    spans, by_speaker = dict(clips.crops.spans), defaultdict(list)
    for utterance in clips.data:
        if utterance.label == BONAFIDE:
            by_speaker[utterance.speaker].append(spans[utterance.id])
    everyone = [span for own in by_speaker.values() for span in own]
    for spoof in (utterance for utterance in clips.data if utterance.label != BONAFIDE):
        for pool in everyone, by_speaker[spoof.speaker]:
            if others := [span for span in pool if span.file != clips.crops.spans[spoof.id].file]:
                spans[spoof.id] = others[seed_for(seed, spoof.id) % len(others)]
    crops = CropStore(clips.crops.folder, spans, clips.crops.region, clips.crops.size)
    return replace(clips, crops=crops)


def _log_odds(model: nn.Module, clip: Clip) -> Tensor:
    logits = model(inputs_for(model, clip))
    return logits[:, 1] - logits[:, 0]


@torch.no_grad()
def scores(models: Sequence[nn.Module], excerpts: Excerpts) -> Floats:
    """``(models, utterances)`` log-odds of bona fide."""
    batches = [torch.stack([_log_odds(model, clip) for model in models]) for clip in excerpts]
    return torch.cat(batches, 1).double().cpu().numpy()


def video_gradient_share(model: nn.Module, excerpts: Excerpts) -> float:
    """The video's mean share of the score gradient's L1 norm.

    To first order, it is the video's share of what one L-inf budget on both does to the score.
    """
    shares = []
    with frozen(model), torch.enable_grad():
        for clip in excerpts:
            leaves = [clip[name].requires_grad_() for name in ("audio", "video")]
            gradients = torch.autograd.grad(_log_odds(model, clip).sum(), leaves)
            audio, video = (gradient.abs().flatten(1).sum(1) for gradient in gradients)
            shares += (video / (audio + video).clamp_min(1e-30)).tolist()
    return statistics.mean(shares)


@torch.no_grad()
def attention_weights(model: LSTMFusion, excerpts: Excerpts, delay: int = 0) -> Floats:
    """``(utterances, steps, frames in the window)``, with the video ``delay`` frames late."""
    late = ({**clip, "video": _delayed(clip["video"], delay)} for clip in excerpts)
    return torch.cat([model.fuse(clip).weights for clip in late]).double().cpu().numpy()


def _delayed(video: Tensor, frames: int) -> Tensor:
    shown = torch.arange(video.shape[1], device=video.device) - frames
    return video[:, shown.clamp(0, video.shape[1] - 1)]


def mean_by_offset(weights: Floats, model: LSTMFusion) -> Floats:
    """Over the utterances, and the steps whose windows are whole."""
    edge = model.attention.window * model.attention.stride
    return weights[:, edge : weights.shape[1] - edge].mean((0, 1))


def attention_charts(system: str, example: Floats, means: Floats) -> list[dict[str, Any]]:
    """One utterance's ``(steps, window)`` weights, and each run's ``(runs, window)`` means."""
    offsets = (np.arange(means.shape[1]) - means.shape[1] // 2).tolist()
    seconds, offset = (np.arange(len(example)) / 100).tolist(), "video frames after the sound"
    by_offset = zip(offsets, example.T.round(3).tolist(), strict=True)
    by_run = enumerate(means.round(4).tolist(), start=1)
    about = {"group": "Attention weights", "title": f"{system}: one genuine utterance"}
    heatmap: dict[str, Any] = about | {"kind": "heatmap", "x_label": "seconds", "y_label": offset}
    heatmap["series"] = [{"name": str(n), "x": seconds, "y": y} for n, y in by_offset]
    bars: dict[str, Any] = about | {"kind": "bars", "x_label": offset, "y_label": "weight"}
    bars["series"] = [{"name": f"run {n}", "x": offsets, "y": y} for n, y in by_run]
    return [heatmap, bars | {"title": f"{system}: mean over genuine utterances"}]


@torch.no_grad()
def milliseconds_a_query(model: nn.Module, excerpts: Excerpts, repeats: int) -> float:
    """The median over the batches, from waveform and crops in memory to the score."""
    times = []
    for clip in excerpts:
        _log_odds(model, clip).cpu()  # warms up; the copy waits for a GPU
        started = time.perf_counter()
        for _ in range(repeats):
            _log_odds(model, clip).cpu()
        times.append((time.perf_counter() - started) / repeats / len(clip["audio"]))
    return 1000 * statistics.median(times)
