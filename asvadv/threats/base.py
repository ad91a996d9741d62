"""The default threat model: an additive change within a norm ball."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asvadv import plugins
from asvadv.attacks import Attack, GradientAttack
from asvadv.attacks.budget import Budget
from asvadv.errors import AsvadvError
from asvadv.threats.batch import UNCHANGED, Batch, Inputs

Model = Callable[..., Tensor]
# The eps of a threat model that has a limit of its own: no change within full scale is larger.
NO_BUDGET = 2.0
VERIFIER, COUNTERMEASURE = "verifier", "countermeasure"


class ThreatModel:
    """The base of threat models, in which the attacker adds at most ``eps`` to the ``modalities``.

    For another threat model, override ``apply``; or ``perturb``, with ``fit`` if one perturbation
    serves all examples. The evaluation sets the budget on a copy of the object.

    Attributes
    ----------
    eps : float, or one for each example
        In the input's units, where audio has full scale 1. If ``snr_db`` is set, it is the
        change's L2 norm as a share of the input's.
    norm : "linf", "l2" or None
        The budget's norm. None leaves the attack's own.
    bounds : mapping or None
        The lowest and highest valid value of each modality. None leaves the attack's own.
    name : str
        What the results call it, in each row's ``condition``.
    needs_budget : bool
        Set it to False if the threat model has a limit of its own. If no budget is given, ``eps``
        is then 2, the whole range of the audio.

    Example
    -------
    >>> from asvadv.attacks import FGSM
    >>> from asvadv.threats import Batch, Example
    >>> class SilenceOnly(ThreatModel):
    ...     def apply(self, clean, change):
    ...         return clean + change * (clean == 0)
    >>> batch = Batch([Example("a", "a", 0)], {"audio": torch.tensor([[0.0, 0.5]])})
    >>> SilenceOnly().replace(eps=0.25).perturb(lambda x: x["audio"].sum(1), FGSM(0), batch)
    {'audio': tensor([[0.2500, 0.5000]])}
    """

    name = ""
    eps: Any = 0.0
    snr_db: float | None = None
    norm: str | None = None
    bounds: Mapping[str, Sequence[float]] | None = None
    modalities: Sequence[str] = ("audio",)
    needs_budget = True

    def replace(self, **settings: Any) -> "ThreatModel":
        """A copy with these attributes changed."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        return changed

    @property
    def needs_fitting(self) -> bool:
        return type(self).fit is not ThreatModel.fit

    def fit(self, model: Model, attack: Attack, dev: Iterable[Batch]) -> None:
        """Learn from development data, once for each budget and before any ``perturb``."""

    def apply(self, clean: Tensor, change: Tensor) -> Tensor:
        """Return what the attacker sends, given a ``change`` within the budget.

        By default it is the sum. The attack's gradient passes through this method.
        """
        return clean + change

    def perturb(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        """Attack the batch, and return the changed inputs by modality.

        ``model`` maps such a mapping of inputs to logits.
        """
        if type(self).apply is ThreatModel.apply:
            return self._attacked(model, attack, batch)

        def sent(inputs: Inputs) -> Inputs:
            pairs = ((name, inputs[UNCHANGED + name]) for name in self.modalities)
            return {name: self.apply(clean, inputs[name] - clean) for name, clean in pairs}

        def through(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
            return model({**inputs, **sent(inputs)}, *([] if lengths is None else [lengths]))

        # An attack may drop rows, so the clean inputs travel with them.
        batch = batch.with_inputs({UNCHANGED + k: batch.inputs[k] for k in self.modalities})
        return sent({**batch.inputs, **self._attacked(through, attack, batch)})

    def at_random(self, single: Batch, sent: Tensor) -> Tensor:
        """Return one example's audio with a random change, as a control for the attacked ``sent``.

        By default the change is noise with the power of the attack's.
        """
        clean = single.inputs["audio"]
        noise = torch.rand_like(clean).round() * 2 - 1  # signs, which keep to an L-inf budget too
        return (clean + noise * (sent - clean).norm() / noise.norm()).clamp(-1, 1)

    def deed(self) -> str:
        """The words for the attacker's action in the report, which puts "the audio" after them."""
        return "adds a change to"

    def scaled_to_budget(self, clean: Tensor, change: Tensor) -> Tensor:
        """Scale ``change`` down to fit the budget. Unlike clipping, that keeps its spectrum."""
        order = 2 if self.norm == "l2" else torch.inf
        size = change.norm(order, dim=1, keepdim=True)
        radius = self.eps * (1 if self.snr_db is None else clean.norm(dim=1, keepdim=True))
        return change * (radius / size.clamp_min(1e-12)).clamp_max(1)

    def send(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        """Call ``perturb`` with the budget set, and check its result. Evaluations call this."""
        with torch.enable_grad():
            sent = self.perturb(model, self.budgeted(attack, batch), batch)
        return _checked(sent, batch, self.modalities, f"the threat model '{self.name}'")

    def budgeted(self, attack: Any, batch: Batch) -> Any:
        """Return the attack with this threat model's budget, norm, bounds and modalities.

        An attack that is no ``GradientAttack`` is returned unchanged.
        """
        if not runs_the_loop(attack):  # its budget is set for each example
            return attack
        eps = {name: self._radius(batch.inputs[name]) for name in self.modalities}
        bounds = attack.bounds if self.bounds is None else self.bounds
        if isinstance(bounds, Mapping):
            bounds = {name: pair for name, pair in bounds.items() if name in eps}
        return attack.replace(eps=eps, norm=self.norm or attack.norm, bounds=bounds)

    def _radius(self, clean: Tensor) -> Any:
        return self.eps if self.snr_db is None else self.eps * clean.flatten(1).norm(dim=1).cpu()

    def _attacked(self, model: Model, attack: Any, batch: Batch) -> Inputs:
        if not runs_the_loop(attack):
            sizes = torch.as_tensor(self.eps, dtype=torch.float64).expand(len(batch.examples))
            pairs = zip(batch.split(), sizes.tolist(), strict=True)
            parts = [self.replace(eps=eps)._attacked_alone(model, attack, b) for b, eps in pairs]
            return {k: pad_sequence([p[k][0] for p in parts], True) for k in self.modalities}
        attack = self.budgeted(attack, batch)
        call = model, batch.inputs, labels_for(attack, batch), batch.lengths
        # Only ``run`` takes seeds, and it costs two more passes.
        seeds = batch.seeds if attack.is_random else None
        found = attack.run(*call, seeds=seeds).adversarial if seeds else attack(*call)
        return {name: found[name] for name in self.modalities}

    def _attacked_alone(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        """An attack from outside gets one example, and what it returns is held to the budget."""
        clean, first = {k: batch.inputs[k] for k in self.modalities}, self.modalities[0]
        norm, eps = self.norm or getattr(attack, "norm", "linf"), float(self._radius(clean[first]))
        own = dict.fromkeys(clean, getattr(attack, "bounds", None))
        bounds = {name: (own if self.bounds is None else self.bounds).get(name) for name in clean}

        def plain(values: Mapping[str, Any]) -> Any:
            return values if len(values) > 1 else values[first]

        def call(values: Any, lengths: Tensor | None = None) -> Tensor:
            asked = values if isinstance(values, Mapping) else {first: values}
            rows = len(asked[first])  # a search may ask about many points at once
            others = {k: v.expand(rows, *v.shape[1:]) for k, v in batch.inputs.items()}
            return model({**others, **asked})

        attack = attack.replace(eps=eps, norm=norm, bounds=plain(bounds))
        if batch.seeds:
            torch.manual_seed(batch.seeds[0])
        given = plain({name: values.clone() for name, values in clean.items()})
        made = attack(call, given, labels_for(attack, batch))
        found = _checked(made, batch, self.modalities, f"the attack {type(attack).__name__}")
        return {k: Budget(clean[k], eps, norm, bounds[k], None).project(found[k]) for k in clean}


def runs_the_loop(attack: Any) -> bool:
    """Whether an attack is our gradient loop, which takes whole batches and keeps to a budget."""
    return type(attack).__call__ is GradientAttack.__call__


def _checked(made: Any, batch: Batch, modalities: Sequence[str], who: str) -> Inputs:
    found = made if isinstance(made, Mapping) else {modalities[0]: made}
    for name in modalities:
        given, shape = found.get(name), tuple(batch.inputs[name].shape)
        if not isinstance(given, Tensor) or given.shape != shape or given.isnan().any():
            raise AsvadvError(f"{who} must return the {name} as a tensor of {shape}, with no NaN")
    return {name: found[name].detach().to(batch.inputs[name]) for name in modalities}


def build_threat(given: Any) -> ThreatModel:
    """From None, which is the default, a name, a user's function or an object."""
    if given is None:
        return ThreatModel()
    name, threat = plugins.build("threats", given)
    if not isinstance(threat, ThreatModel):
        raise AsvadvError(f"'{name}' must be a ThreatModel, not a {type(threat).__name__}")
    return threat.replace(name=threat.name or name)


def labels_for(attack: Attack, batch: Batch) -> Tensor:
    """A targeted attack, which needs a task of two classes, aims at the wrong one."""
    return 1 - batch.labels if getattr(attack, "targeted", False) else batch.labels
