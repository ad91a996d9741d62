"""Adversarial training for any SpeechBrain classifier."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from difflib import get_close_matches
from functools import partial
from typing import Any

import torch
from speechbrain import Stage
from speechbrain.processing.features import InputNormalization
from torch import Tensor, nn

from asvadv import plugins
from asvadv.attacks import GradientAttack, Objective
from asvadv.attacks.freeze import frozen
from asvadv.brains.adversaries import noisy, weakened, with_objective
from asvadv.brains.averaging import AveragingBrain
from asvadv.brains.batches import on_device, read_field, with_values
from asvadv.errors import AsvadvError

_DEFAULTS = {
    "adversary": None,
    "training_loss": None,
    "clean_weight": 1.0,
    "adversarial_weight": 1.0,
    "clean_epochs": 0,
    "ramp_epochs": 0,
    "noise_sigma": 0.0,
    "teacher": None,
    "attack_input": "sig",
    "attack_label": "spk_id_encoded",
}


class AdversarialBrain(AveragingBrain):
    """A ``speechbrain.Brain`` that trains adversarially, with the hparams' attack ``adversary``.

    Your ``compute_forward`` and ``compute_objectives`` stay as they are. Each training
    batch is attacked, in eval mode and its own precision, through
    ``compute_forward(batch, Stage.VALID)``. Clean and adversarial examples then pass
    through the model as one batch, so BatchNorm sees both, and the loss is
    ``clean_weight * clean loss + adversarial_weight * adversarial loss``. With unequal
    weights ``compute_objectives`` is called once for each half.

    The hparams may hold these settings:

    adversary : attack or None
        None trains on clean data.
    training_loss : function, or the name of one
        Replaces the weighted sum. It gets the Brain and a clean batch, calls ``perturb``
        itself, and returns the batch that the model saw, the outputs and the loss. Built in are
        ``trades=BETA`` and ``pairing=WEIGHT``; and ``distillation=embeddings``, ``=logits`` or
        ``=values``, which needs no labels.
    teacher : mapping of modules
        The teacher for distillation: modules that stand in for the Brain's own of those names. By
        default it is the model as it is when ``fit`` is called.
    clean_weight, adversarial_weight : float
        Both 1 by default.
    clean_epochs : int
        Epochs of clean training before the adversary joins; 0 by default.
    ramp_epochs : int
        After ``clean_epochs``, the adversary's budget grows over so many epochs; 0 by default.
    weight_averaging : float
        The decay, such as 0.995, of a moving average of the weights over the optimiser's steps.
        The average is what is validated, saved and left in the modules. 0, the default, is none.
    noise_sigma : float
        The adversary first adds Gaussian noise of this deviation, as randomised smoothing does.
    attack_input : str or list of str
        The batch field to perturb, ``"sig"`` by default. With a list, the adversary
        gets a mapping of modalities under these names.
    attack_label : str
        The field with class numbers, ``"spk_id_encoded"`` by default.

    Example
    -------
    >>> from asvadv.attacks import PGD
    >>> class Classifier(AdversarialBrain):
    ...     def compute_forward(self, batch, stage):
    ...         return self.modules.model(batch["sig"])
    ...     def compute_objectives(self, logits, batch, stage):
    ...         return nn.functional.cross_entropy(logits, batch["spk_id_encoded"])
    >>> hparams = {"adversary": PGD(eps=0.002, steps=10), "noprogressbar": True, "device": "cpu"}
    >>> brain = Classifier({"model": nn.Linear(160, 2)}, torch.optim.Adam, hparams)
    >>> data = [{"sig": torch.randn(160), "spk_id_encoded": n % 2} for n in range(4)]
    >>> brain.fit(range(1, 3), data, train_loader_kwargs={"batch_size": 4})
    >>> brain.evaluate(data, attack=PGD(eps=0.1, steps=10)) > brain.evaluate(data)
    True
    """

    _epochs_done = 0
    _training_loss: Any = None
    _adversary_used = False
    _fit_batch_ran = False

    def attack_logits(self, predictions: Any) -> Tensor:
        """The logits in what ``compute_forward`` returns: by default, its first item."""
        logits = predictions[0] if isinstance(predictions, tuple | list) else predictions
        if not isinstance(logits, Tensor):
            raise AsvadvError(
                f"compute_forward gives a {type(logits).__name__}: override attack_logits "
                "to pick the logits from it"
            )
        return logits

    def batch_size_of(self, batch: Any) -> int:
        """The number of examples in a batch."""
        return len(next(iter(self._attack_fields(batch).values()))[0])

    def perturb(
        self, batch: Any, attack: GradientAttack | None = None, objective: Objective | None = None
    ) -> Any:
        """A copy of the batch that ``attack``, or else the adversary, has perturbed.

        A training loss may supply the ``objective``, if the attack has none of its own.
        """
        self._adversary_used, is_training = True, attack is None
        attack = attack or self._setting("adversary")
        if attack is None:
            raise AsvadvError("there is no attack: give one, or set 'adversary' in the hparams")
        if isinstance(attack, type | partial):
            raise AsvadvError("the attack must be an object: in YAML, use !new: and not !name:")
        if getattr(attack, "stop_when_fooled", False):
            raise AsvadvError("a Brain attacks whole batches: turn stop_when_fooled off")
        batch = on_device(batch, self.device)
        fields = self._attack_fields(batch)
        inputs = {key: values for key, (values, _) in fields.items()}
        lengths = {key: sizes for key, (_, sizes) in fields.items() if sizes is not None}
        if objective is not None:
            attack = with_objective(attack, objective)
        if objective is None or objective.uses_labels:
            labels, _ = read_field(batch, self._setting("attack_label"), "attack_label")
        else:
            labels = torch.zeros(self.batch_size_of(batch), dtype=torch.long)
        if is_training:
            adversarial_epochs = self._epochs_done - self._setting("clean_epochs") + 1
            attack = weakened(
                attack, max(1, adversarial_epochs) / (self._setting("ramp_epochs") + 1)
            )
            if sigma := self._setting("noise_sigma"):
                inputs = {key: noisy(inputs[key], lengths.get(key), sigma) for key in inputs}

        def model(values: Mapping[str, Tensor]) -> Tensor:
            return self.attack_logits(self.compute_forward(with_values(batch, values), Stage.VALID))

        with (
            self._unwrapped(),
            frozen(self._all_modules()),
            torch.autocast(self.device_type, enabled=False),
        ):
            return with_values(batch, attack(model, inputs, labels, lengths))

    def fit(self, epoch_counter: Iterable[int], *args: Any, **kwargs: Any) -> None:
        """``Brain.fit``, with the adversary active after ``clean_epochs``."""
        weights = self._setting("clean_weight"), self._setting("adversarial_weight")
        if min(weights) < 0 or not any(weights):
            raise AsvadvError(
                f"clean_weight and adversarial_weight are {weights}: "
                "neither may be negative, and one must be above 0"
            )
        if self.max_grad_norm <= 0:
            raise AsvadvError(
                f"max_grad_norm {self.max_grad_norm} would zero or reverse every gradient; "
                "use .inf for no clipping"
            )
        names = vars(self.hparams) if hasattr(self, "hparams") else {}
        if "adversary" not in names and (near := get_close_matches("adversary", names, 1, 0.85)):
            warnings.warn(
                f"training is clean: the hparams have '{near[0]}', but no 'adversary'", stacklevel=2
            )
        if self._setting("training_loss") and self._setting("adversary") is None:
            warnings.warn("training is clean: training_loss needs an adversary", stacklevel=2)
        if min(self._setting("ramp_epochs"), self._setting("noise_sigma")) < 0:
            raise AsvadvError("ramp_epochs and noise_sigma must be 0 or more")
        if self._setting("adversary") is not None:
            self._loss()  # now, since a teacher is copied before a checkpoint is loaded
        super().fit(self._watch(epoch_counter), *args, **kwargs)
        if (
            self._setting("adversary")
            and self._fit_batch_ran
            and self._epochs_done < self._setting("clean_epochs")
        ):
            warnings.warn(
                "training ended within clean_epochs, so the adversary had no part", stacklevel=2
            )

    def fit_batch(self, batch: Any) -> Tensor:
        """One step on the clean and adversarial examples of a batch."""
        self._fit_batch_ran = True
        if not self._is_adversarial() or self._normalizer_is_empty():
            return super().fit_batch(batch)
        should_step = self.step % self.grad_accumulation_factor == 0
        self.on_fit_batch_start(batch, should_step)
        batch = on_device(batch, self.device)
        with self.no_sync(not should_step):
            with self.training_ctx:
                batch, outputs, loss = self._loss()(self, batch)
            scaled_loss = self.scaler.scale(loss / self.grad_accumulation_factor)
            self.check_loss_isfinite(scaled_loss)
            scaled_loss.backward()
        if should_step:
            self.optimizers_step()
        self.on_fit_batch_end(batch, outputs, loss, should_step)
        return loss.detach().cpu()

    def evaluate(
        self,
        test_set: Any,
        max_key: str | None = None,
        min_key: str | None = None,
        *args: Any,
        attack: GradientAttack | None = None,
        **kwargs: Any,
    ) -> float:
        """``Brain.evaluate``, on batches perturbed by ``attack`` if one is given.

        SpeechBrain would score random weights when it finds no checkpoint; this refuses.
        Without a checkpointer, the model must have been trained by this object.
        """
        if self.checkpointer is None:
            if not self.optimizer_step:
                raise AsvadvError(
                    "there is no checkpoint and no training to evaluate; for weights that you "
                    "loaded yourself, give the Brain a checkpointer and call its save_checkpoint()"
                )
        elif self.checkpointer.find_checkpoint(max_key=max_key, min_key=min_key) is None:
            wanted = f" with '{max_key or min_key}'" if max_key or min_key else ""
            raise AsvadvError(
                f"{self.checkpointer.checkpoints_dir}: no checkpoint{wanted} to evaluate; "
                "train and save the model first"
            )
        if attack is None:
            return super().evaluate(test_set, max_key, min_key, *args, **kwargs)
        # Wrapped on the instance, so that a subclass's own evaluate_batch is attacked too.
        plain = self.evaluate_batch
        self.__dict__["evaluate_batch"] = lambda batch, stage: plain(
            self.perturb(batch, attack), stage
        )
        try:
            return super().evaluate(test_set, max_key, min_key, *args, **kwargs)
        finally:
            del self.__dict__["evaluate_batch"]

    @contextmanager
    def replaced(self, modules: Mapping[str, nn.Module]) -> Iterator[None]:
        """A context manager in which these modules replace the Brain's own of the same names."""
        own = {name: self.modules[name] for name in modules}
        self.modules.update(modules)
        try:
            yield
        finally:
            self.modules.update(own)

    def _setting(self, name: str) -> Any:
        return getattr(getattr(self, "hparams", None), name, _DEFAULTS[name])

    def _loss(self) -> Any:
        if self._training_loss is None:
            given = self._setting("training_loss") or "weighted"
            self._training_loss = plugins.build("brains/losses", given, brain=self)[1]
        return self._training_loss

    def _attack_fields(self, batch: Any) -> dict[str, tuple[Tensor, Tensor | None]]:
        keys = self._setting("attack_input")
        keys = [keys] if isinstance(keys, str) else keys
        return {key: read_field(batch, key, "attack_input") for key in keys}

    def _is_adversarial(self) -> bool:
        return (
            self._setting("adversary") is not None
            and self._setting("adversarial_weight") > 0
            and self._epochs_done >= self._setting("clean_epochs")
        )

    def _normalizer_is_empty(self) -> bool:
        """A global normaliser cannot run in eval mode before it has seen the first batch."""
        return self.optimizer_step == 0 and any(
            isinstance(module, InputNormalization)
            and module.norm_type == "global"
            and not module.count
            for module in self._all_modules().modules()
        )

    def _watch(self, epoch_counter: Iterable[int]) -> Iterator[int]:
        """Follow the epochs here, since subclasses seldom call ``super().on_stage_start``."""
        for position, epoch in enumerate(epoch_counter):
            # Epochs count from 1, also in a resumed run; range(n) counts from 0.
            self._epochs_done = max(position, epoch - 1)
            yield epoch
            overridden = type(self).fit_batch is not AdversarialBrain.fit_batch
            if (
                overridden
                and self._is_adversarial()
                and not (self._adversary_used or self._fit_batch_ran)
            ):
                raise AsvadvError(
                    f"{type(self).__name__}.fit_batch never used the adversary: "
                    "call super().fit_batch(batch), or train on self.perturb(batch)"
                )

    def _all_modules(self) -> nn.Module:
        """Recipes also keep modules, such as normalisers, in the hparams alone."""
        settings = vars(self.hparams).values() if hasattr(self, "hparams") else ()
        return nn.ModuleList([self.modules, *(m for m in settings if isinstance(m, nn.Module))])

    def _unwrapped(self) -> AbstractContextManager[None]:
        """Keep the attack out of DDP, whose wrappers expect one backward pass for each forward."""
        parallel, modules = nn.parallel.DistributedDataParallel, self.modules.items()
        return self.replaced({name: m.module for name, m in modules if isinstance(m, parallel)})
