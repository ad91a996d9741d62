"""The audited system: the model with its guards, and what is set or found on clean data."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv import metrics
from asvadv.audit.items import Item, Items
from asvadv.corpora.sampling import seed_for, spread
from asvadv.data import SAMPLE_RATE
from asvadv.defenses import Cascade, ScoreDifferenceDetector
from asvadv.defenses.detector import false_alarms
from asvadv.errors import AsvadvError
from asvadv.evaluation.targets import ENROLMENT, Cascaded, Guarded, Sample, Target, finite
from asvadv.evaluation.trust import Doubt
from asvadv.user_code import blamed_on

_PROBED_ITEMS = 20


class Reader:
    """Makes samples of items, and embeds each enrolment once."""

    def __init__(
        self, items: Items, system: nn.Module, device: Any, max_seconds: float | None, seed: int
    ) -> None:
        self.items, self._system, self._device, self._seed = items, system, device, seed
        self._most_samples = max_seconds and max(1, round(max_seconds * SAMPLE_RATE))
        self._enrolled = items.enrolments()
        self._embeddings: dict[str, Tensor] = {}

    def __iter__(self) -> Iterator[Sample]:
        return map(self.sample, self.items.listed)

    def wavs(self, utterance: str) -> Tensor:
        samples = self.items.data.load_audio(utterance)[: self._most_samples or None]
        return torch.from_numpy(samples)[None].to(self._device)

    def sample(self, item: Item) -> Sample:
        inputs = {"audio": self.wavs(item.utterance)}
        if item.enrol:
            if item.enrol not in self._embeddings:
                each = [self._embed(key) for key in self._enrolled[item.enrol]]
                self._embeddings[item.enrol] = F.normalize(torch.cat(each)).mean(0, keepdim=True)
            inputs[ENROLMENT] = self._embeddings[item.enrol]
        return Sample(item.key, inputs, item.label)

    def _embed(self, key: str) -> Tensor:
        wavs, system = self.wavs(key), self._system
        torch.manual_seed(seed_for(self._seed, key))
        with running(key):
            if isinstance(system, Cascaded):
                return system.cascade.enrol({"audio": wavs})
            outputs = system.raw(wavs)  # type: ignore[operator]
        if not isinstance(outputs, Tensor) or sum(size > 1 for size in outputs.shape[1:]) != 1:
            found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise AsvadvError(f"for --task asv the model must return (batch, dims), not {found}")
        return outputs.flatten(1)


@contextmanager
def running(key: str) -> Iterator[None]:
    """Run the user's model without gradients; its failure names the sample."""
    with torch.no_grad(), blamed_on(f"the model fails on '{key}'"):
        yield


def build_system(model: Any, task: str, defenses: Sequence[nn.Module], detector: Any) -> nn.Module:
    if getattr(model, "frame_rate", None) or getattr(model, "takes_video", False):
        raise AsvadvError("this model takes video: the VoxCeleb1 and BTAS recipes attack those")
    if not isinstance(model, Cascade):
        return Guarded(model, nn.Sequential(*defenses) if defenses else None, detector)
    if task != "asv" or defenses or detector:
        raise AsvadvError("a cascade takes --task asv, and no further defence or detector")
    return Cascaded(model)


def inspect_outputs(system: Guarded, reader: Reader, task: str) -> tuple[int, Doubt]:
    """How many outputs the model has. Probabilities are turned into logits from here on."""
    rows = []
    for item in spread(reader.items.listed, _PROBED_ITEMS):
        wavs = reader.wavs(item.utterance)
        with running(item.key):
            system.logits(wavs, None)  # refuses other shapes
            rows.append(system.raw(wavs).float().flatten())
    if len({len(row) for row in rows}) > 1:
        raise AsvadvError("the number of the model's outputs changes with the utterance's length")
    outputs, wanted = torch.stack(rows), len(reader.items.classes)
    count = outputs.shape[1]
    if (count > 2) if task == "cm" else (max(2, count) < wanted):
        needed = "one score or two logits" if task == "cm" else f"one for each of {wanted} speakers"
        raise AsvadvError(f"the model gives {count} outputs; --task {task} needs {needed}")
    in_range = bool(((outputs >= 0) & (outputs <= 1)).all())
    system.gives_probabilities = (
        count > 1 and in_range and bool((outputs.sum(1) - 1).abs().max() < 1e-3)
    )
    warning = None
    if system.gives_probabilities:
        warning = "The model gives probabilities, not logits; the audit took their logarithm."
    elif count == 1 and in_range:
        warning = "Every score lies between 0 and 1, as a probability would and a logit would not."
    if warning:
        warning += " Where they saturate the attacks are blind, so give the values before that."
    return count, Doubt("logits", "probabilities" if warning else "not probabilities", warning)


def equal_error_threshold(system: Guarded, reader: Reader, seed: int) -> float:
    """Midway between two scores, so that no clean sample lies on it."""
    scores: tuple[list[float], list[float]] = [], []
    for sample in reader:
        scores[sample.label].append(float(_clean_logits(system, sample, seed)[0, 1]))
    rejected = metrics.eer(scores[1], scores[0])[1]
    return (
        rejected + min((s for s in scores[0] + scores[1] if s > rejected), default=rejected)
    ) / 2


def detector_threshold(system: Guarded, reader: Reader, fpr: float, seed: int) -> float:
    distances = []
    for sample in reader:
        logits = _clean_logits(system, sample, seed)
        with running(sample.key):
            distances.append(float(system.distance(sample.inputs, logits)))
    if 0 < fpr < 1 and not false_alarms(fpr, len(distances)):
        raise AsvadvError(
            f"{len(distances)} trials are too few for --fpr {fpr:g}, which needs "
            f"{math.ceil(1 / fpr)}: give more clean data with --dev, or a higher --fpr"
        )
    detector = ScoreDifferenceDetector(system, system.detector)
    detector.calibrate(np.array(distances), [fpr])
    return detector.threshold(fpr)


def survey(target: Target, reader: Reader) -> tuple[str, list[Item]]:
    """A digest of the weights and the audio; and the items, with equal lengths side by side.

    Every sample meets the model here, so that a bad one fails now and not hours later.
    """
    digest, lengths = hashlib.sha256(), {}
    for name, values in target.model.state_dict().items():
        if isinstance(values, Tensor) and values.is_floating_point() and not values.is_sparse:
            digest.update(name.encode() + values.cpu().double().numpy().tobytes())
    for sample in reader:
        with running(sample.key):
            finite(target.outputs(sample.key, sample.inputs), sample.key)
        wavs = sample.inputs["audio"]
        digest.update(f"{sample.key} {sample.label}".encode() + wavs.cpu().numpy().tobytes())
        lengths[sample.key] = wavs.shape[1]
    # Lengths come in no order, so that the time left is a fair guess.
    order = sorted(reader.items.listed, key=lambda item: seed_for(lengths[item.key], ""))
    return digest.hexdigest(), order


def _clean_logits(system: Guarded, sample: Sample, seed: int) -> Tensor:
    torch.manual_seed(seed_for(seed, f"verdict {sample.key}"))
    with running(sample.key):
        logits = system.logits(sample.inputs["audio"], sample.inputs.get(ENROLMENT))
    return finite(logits, sample.key)
