"""One perturbation for all utterances: fitted on some, judged on others, and kept in a file."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asvadv.attacks import Attack, Goal, Objective
from asvadv.attacks.objectives import SignedMargin
from asvadv.attacks.passes import Passes
from asvadv.attacks.problem import Problem
from asvadv.attacks.step_rules import falling
from asvadv.corpora.sampling import spread
from asvadv.devices import sent_to
from asvadv.errors import AsvadvError, some_of, suggest
from asvadv.files import PathLike, read_json, write_json
from asvadv.threats.base import Model, ThreatModel
from asvadv.threats.batch import Batch, Example, Inputs

_Kind = TypeVar("_Kind", bound="Universal")

_FORMAT = 1
ANYONE = ""
# They are all held in memory. Malafide's authors fit on about as many.
_MAX_EXAMPLES = 2500
# A small set gets smaller batches, or it would have too few updates.
_MAX_BATCH, _MIN_UPDATES_IN_EPOCH = 8, 32


class _Misled(Objective):
    """The log-probability of the nearest wrong class. An example that has fallen counts little."""

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        return F.logsigmoid(SignedMargin()(logits, goal))


class Universal(ThreatModel):
    """A subclass says what its values do to a recording, and Adam fits them.

    Where a model accepts or rejects, only what should be rejected is changed. ``fitted`` has the
    values for each victim, which is an enrolled speaker, and for ``ANYONE`` else.
    """

    lr, epochs, weight_decay = 1e-3, 10, 0.0
    # The settings that a user may change, each a whole number.
    counts: Sequence[str] = ("epochs",)
    for_each_victim = prefers_spoofs = False
    # Of a verifier behind a countermeasure, the one that it is made for; None is the pair.
    aims_at: str | None = None

    def __init__(self) -> None:
        self.fitted: dict[str, Tensor] = {}
        self._victims, self._binary, self._spoofs_only = [ANYONE], False, False

    def neutral(self) -> Tensor:
        """The values that change nothing."""
        raise NotImplementedError

    def start(self) -> Tensor:
        return self.neutral()

    def constrained(self, values: Tensor) -> Tensor:
        return values

    def changed(self, clean: Tensor, values: Tensor) -> Tensor:
        """``(1, samples)`` under these values, before any budget."""
        raise NotImplementedError

    @property
    def needs_fitting(self) -> bool:
        return not self.fitted

    def facing(self: _Kind, tested: Sequence[Example], binary: bool) -> _Kind:
        """A copy that knows which examples it will meet."""
        if tuple(self.modalities) != ("audio",):
            raise AsvadvError(f"the threat model {self.name} is for the waveform alone")
        spoofs_only = self.prefers_spoofs and any(each.is_spoof for each in tested)
        own: Any = self.replace(_binary=binary, _spoofs_only=spoofs_only)
        own._victims = sorted({own._victim(each) for each in tested if own.takes(each)})
        if self.fitted and ANYONE not in self.fitted and (new := {*own._victims} - {*self.fitted}):
            raise AsvadvError(
                f"the saved {self.name} is for {some_of(self.fitted)}, and has nothing for "
                f"{some_of(sorted(each or 'data without trials' for each in new))}"
            )
        return own

    def takes(self, example: Example) -> bool:
        return example.is_spoof if self._spoofs_only else not (self._binary and example.label)

    def victims_without_their_own(self) -> list[str]:
        return [name for name in self._victims if name != ANYONE and name not in self.fitted]

    def groups(self, dev: Iterable[Example]) -> dict[str, list[Example]]:
        """What each set of values is fitted on. Victims that ``dev`` lacks share one."""
        if not (taken := list(filter(self.takes, dev))):
            raise AsvadvError(f"the development data has nothing for {self.name} to be fitted on")
        found = {name: [e for e in taken if self._victim(e) == name] for name in self._victims}
        found = {name if own else ANYONE: own or taken for name, own in found.items()}
        return {name: spread(own, _MAX_EXAMPLES) for name, own in found.items()}

    def fit(self, model: Model, attack: Attack, dev: Iterable[Batch]) -> None:
        singles = {each.examples[0]: each for each in dev}
        self.fitted = {
            name: self._fitted_on(model, [singles[each] for each in own])
            for name, own in self.groups(singles).items()
        }

    def perturb(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        rows = [self._sent(each, self._values_for(each))[0] for each in batch.split()]
        return {"audio": pad_sequence(rows, batch_first=True)}

    def at_random(self, single: Batch, sent: Tensor) -> Tensor:
        """Random values that lie as far from the neutral ones as the fitted do."""
        if (values := self._values_for(single)) is None:
            return sent
        size, noise = (values - self.neutral()).norm(dim=-1, keepdim=True), torch.randn_like(values)
        return self._sent(single, self.neutral() + size * F.normalize(noise, dim=-1))

    def as_json(self) -> dict[str, Any]:
        victims = {name: values.tolist() for name, values in self.fitted.items()}
        return {"format": _FORMAT, "threat": type(self).name, "victims": victims}

    def from_json(self: _Kind, stored: Mapping[str, Any], origin: Any) -> _Kind:
        if (name := stored.get("threat")) != (own := type(self).name):
            raise AsvadvError(f"{origin}: is no saved {own}" + f", but {name!r}" * bool(name))
        try:
            fitted = {k: torch.tensor(v, dtype=torch.float32) for k, v in stored["victims"].items()}
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            fitted = {}
        shapes = {each.shape for each in fitted.values()}
        if len(shapes) != 1 or not all(each.isfinite().all() for each in fitted.values()):
            raise AsvadvError(f"{origin}: 'victims' must give each one finite numbers of one shape")
        loaded: Any = self.replace(fitted=fitted, **self._counts_of(shape := shapes.pop()))
        is_even = "taps" in self.counts and loaded.taps % 2 == 0
        if not all(shape) or is_even or loaded.neutral().shape != shape:
            raise AsvadvError(f"{origin}: values of the shape {tuple(shape)} are no {own}")
        return loaded

    def save(self, path: PathLike) -> None:
        write_json(path, self.as_json())

    def configured(self: _Kind, setting: str | None) -> _Kind:
        """By ``NAME=COUNT,...``, or by the file of an earlier fit."""
        if setting is None:
            return self
        if (path := Path(setting).expanduser()).is_file() or "=" not in setting:
            return self.from_json(read_json(path, _FORMAT), path)
        for name, _, count in (each.partition("=") for each in setting.split(",")):
            if name not in self.counts:
                raise AsvadvError(f"{self.name} has no '{name}'; {suggest(name, self.counts)}")
            if not count.isdecimal() or not int(count):
                raise AsvadvError(f"{self.name}: {name} must be a whole number above 0")
            setattr(self, name, int(count))
        self.neutral()  # which refuses what does not suit it
        return self

    def _counts_of(self, shape: Sequence[int]) -> dict[str, int]:
        """The last ``counts`` are the axes of the values."""
        return dict(zip(self.counts[:0:-1], shape[::-1], strict=False))

    def _victim(self, example: Example) -> str:
        return (self.for_each_victim and (example.enrolled_speaker or example.enrol)) or ANYONE

    def _values_for(self, single: Batch) -> Tensor | None:
        if not self.takes(example := single.examples[0]):
            return None
        if (values := self.fitted.get(self._victim(example), self.fitted.get(ANYONE))) is None:
            raise AsvadvError(f"the threat model '{self.name}' must be fitted before it is used")
        return values

    def _sent(self, single: Batch, values: Tensor | None) -> Tensor:
        clean = single.inputs["audio"]
        if values is None:
            return clean
        if single.seeds and not values.requires_grad:
            torch.manual_seed(single.seeds[0])
        change = self.changed(clean, sent_to(values, clean.device)) - clean
        return (clean + self.scaled_to_budget(clean, change)).clamp(-1, 1)

    @torch.enable_grad()
    def _fitted_on(self, model: Model, singles: Sequence[Batch]) -> Tensor:
        """The utterances of a batch pass one by one, so that none is padded."""
        values = self.constrained(self.start()).requires_grad_()
        optimizer = torch.optim.Adam([values], self.lr, weight_decay=self.weight_decay)
        passes, has_slope = Passes(_Misled(), 1, "fp32", True, None), False
        size = min(_MAX_BATCH, math.ceil(len(singles) / _MIN_UPDATES_IN_EPOCH))
        order = torch.cat([torch.randperm(len(singles)) for _ in range(self.epochs)]).split(size)
        for update, numbers in enumerate(order):
            for single in (singles[number] for number in numbers):
                sent = self._sent(single, values)
                problem = Problem(model, single.inputs, single.labels, None, False)
                probe = passes.probe(problem, {"audio": sent}, 1, True)
                sent.backward(-probe.gradients[0] / len(numbers))
                has_slope = has_slope or bool(probe.gradients[0].any() | probe.found.fooled.any())
            optimizer.param_groups[0]["lr"] = falling(self.lr, self.lr / 10, update / len(order))
            optimizer.step()
            optimizer.zero_grad()
            values.data = self.constrained(values.detach())
        if not has_slope:
            raise AsvadvError(
                f"{self.name} cannot be fitted: the gradient is zero throughout. Does the model "
                "round, clip or saturate?"
            )
        passes.warn()
        return values.detach()


def impulse(taps: int) -> Tensor:
    """The filter that changes nothing, and delays nothing."""
    if taps % 2 == 0:
        raise AsvadvError(
            f"a filter needs an odd number of taps, so that it has a centre; not {taps}"
        )
    return (torch.arange(taps) == taps // 2).float()


def filtered(wavs: Tensor, taps: Tensor) -> Tensor:
    """Each row convolved with its own taps, at the same length."""
    samples, half = wavs.shape[-1], taps.shape[-1] // 2
    size = 1 << (samples + 2 * half).bit_length()
    spectra = torch.fft.rfft(wavs, size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(spectra, size)[..., half : half + samples]
