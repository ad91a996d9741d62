"""The settings and entry points of the gradient loop."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import NORMS, Amount, Budget, per_example
from asvadv.attacks.candidates import Candidates
from asvadv.attacks.freeze import frozen
from asvadv.attacks.loop import Ascent
from asvadv.attacks.objectives import CrossEntropy, Objective
from asvadv.attacks.passes import HALF_PRECISIONS, Passes
from asvadv.attacks.problem import Problem
from asvadv.attacks.result import AttackResult, measure
from asvadv.attacks.soft_log import SoftLog
from asvadv.attacks.step_rules import StepRule
from asvadv.devices import keep_freed_memory
from asvadv.errors import AsvadvError, suggest

Model = Callable[..., Any]
Tensors = Tensor | Mapping[str, Tensor]
Amounts = Amount | Mapping[str, Amount]


class _DefaultObjective(CrossEntropy):
    """Unlike one that a user names, a recipe may put its task's own objective in its place."""


class GradientAttack:
    """Projected gradient ascent on an objective: the base of FGSM, PGD and the other attacks.

    Call it with ``(model, inputs, labels)`` for the adversarial inputs, or use ``run``
    for their measures too. ``inputs`` is a ``(batch, time, ...)`` float tensor, or a
    mapping of such tensors that the model takes as one argument. The model returns
    ``(batch, classes)`` logits, or one score that is positive for class 1. It is held
    in eval mode and left exactly as it was. For a padded batch, add relative ``lengths``, as in
    SpeechBrain; the padding is never changed.

    ``eps``, ``step_size``, ``norm``, ``bounds`` and ``lengths`` may each be a mapping by
    modality. A modality that ``eps`` does not name is not changed.

    Arguments
    ---------
    eps : float, or one for each example
        The budget, in the input's units. For waveforms with full scale 1, one 16-bit
        step is 1/32768.
    steps : int
        Gradient steps of each restart.
    step_size : float, optional
        In the input's units.
    relative_step : float, optional
        The step as a share of ``eps``. With neither, it is ``2.5 / steps``, at most 1.
    norm : "linf" or "l2"
    objective : Objective, optional
        Cross-entropy unless given.
    targeted : bool
        Whether ``labels`` are the classes to reach, not the true ones.
    random_start : bool
        Whether to start from a uniform point of the ball.
    start : tensor, optional
        A point to start from, shaped like the inputs. It is first brought within the budget.
    restarts : int
        The number of runs, the first included. Each example keeps a run that fools the model if
        there is one, and among equals that with the highest objective.
    momentum : float
        Decay of the sum of L1-normalised gradients; 0 follows the gradient itself.
    bounds : (low, high), optional
        Valid values. Without it nothing is clamped.
    stop_when_fooled : bool
        Keep the first point that fools the model, the clean one included, and go on with
        the other examples only. It is faster and never weaker for measuring accuracy. Leave
        it off for training and for transfer, which need the full perturbation. The model
        must then accept any subset of the batch.
    only_improving : bool
        Keep a step only for the examples whose objective it raises (Wu 2020, Algorithm 1).
        Without momentum or randomness, the first step that fails an example is also its last.
    draws : int
        For a random model: passes whose gradients are summed in each step (EOT). An example
        counts as fooled if it is so in all of them.
    precision : "fp32", "bf16" or "fp16"
        In half precision the steps go through the model under autocast. The inputs keep their
        precision, and ``fooled`` is judged without autocast.
    quick_kernels : bool
        Whether large convolutions may take a quicker layout, which changes their rounding.
    give_up : bool
        End the run for an example whose margin grows too slowly to reach a wrong answer in the
        steps that are left. It needs ``stop_when_fooled``.
    soft_log : float
        For a model that takes the logarithm of a spectrum: the backward pass sees it through a
        floor of this share of what noise of the budget's size puts into each band. The share
        falls to a hundredth of that over the steps. 0.03 suits speech, and 0 is the true gradient.
    shrink : float
        Whenever the model is fooled, go on within a budget that is smaller than that change by
        this share. Each example keeps the smallest change that fooled the model.

    Example
    -------
    >>> weights = {"audio": torch.ones(8), "video": torch.ones(4)}
    >>> def model(inputs):
    ...     return sum(inputs[name] @ weights[name] for name in weights)
    >>> inputs = {"audio": torch.zeros(1, 8), "video": torch.full((1, 4), 0.05)}
    >>> attack = GradientAttack({"audio": 0.01, "video": 0.1}, 5, bounds={"video": (0, 1)})
    >>> result = attack.run(model, inputs, torch.tensor([1]))
    >>> result.fooled, result.linf["video"]
    (tensor([True]), tensor([0.0500]))
    """

    # For an attack that was pickled without them.
    soft_log, shrink, quick_kernels, give_up = 0.0, 0.0, True, False
    start: Tensors | None = None
    _keeps_best = _finds_smallest = False
    # Whether the model must have a gradient; and whether the steps follow one, true or estimated.
    needs_gradient = _uses_gradient = True

    def __init__(
        self,
        eps: Amounts,
        steps: int,
        *,
        step_size: Amounts | None = None,
        relative_step: float | None = None,
        norm: str | Mapping[str, str] = "linf",
        objective: Objective | None = None,
        targeted: bool = False,
        random_start: bool = False,
        restarts: int = 1,
        momentum: float = 0.0,
        bounds: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
        stop_when_fooled: bool = False,
        only_improving: bool = False,
        draws: int = 1,
        precision: str = "fp32",
        soft_log: float = 0.0,
        shrink: float = 0.0,
        quick_kernels: bool = True,
        give_up: bool = False,
        start: Tensors | None = None,
    ) -> None:
        self.eps = eps
        self.steps = steps
        self.step_size = step_size
        self.relative_step = relative_step
        self.norm = norm
        self.objective = objective or _DefaultObjective()
        self.targeted = targeted
        self.random_start = random_start
        self.restarts = restarts
        self.momentum = momentum
        self.bounds = bounds
        self.stop_when_fooled = stop_when_fooled
        self.only_improving = only_improving
        self.draws = draws
        self.precision = precision
        self.soft_log = soft_log
        self.shrink = shrink
        self.quick_kernels = quick_kernels
        self.give_up = give_up
        self.start = start
        self._check_settings()

    @property
    def has_own_objective(self) -> bool:
        """Whether an ``objective`` was given."""
        return not isinstance(self.objective, _DefaultObjective)

    @property
    def is_random(self) -> bool:
        """Whether the attack draws random numbers."""
        return self.random_start or not self._uses_gradient

    def replace(self, **settings: Any) -> "GradientAttack":
        """A copy with some settings changed, as in ``attack.replace(eps=0.01)``."""
        changed = copy.copy(self)
        for name, value in settings.items():
            if name not in vars(self):
                raise AsvadvError(f"an attack has no setting '{name}'; {suggest(name, vars(self))}")
            setattr(changed, name, value)
        changed._check_settings()
        return changed

    def __call__(
        self, model: Model, inputs: Tensors, labels: Tensor, lengths: Tensors | None = None
    ) -> Any:
        """The adversarial inputs, detached and in the form of ``inputs``.

        ``lengths`` are relative, as in SpeechBrain. Padding is never changed, and a model
        with an argument named ``lengths``, ``wav_lens``, ``wav_len`` or ``lens`` gets them.
        """
        judges = self.stop_when_fooled or self.only_improving or self._keeps_best or self.shrink
        skips_clean = self.random_start or self.start is not None
        if self.restarts > 1 or (self.stop_when_fooled and skips_clean):
            return self.run(model, inputs, labels, lengths).adversarial
        with self._set_up(model, inputs, labels, lengths) as (problem, budgets):
            ascent, step_rules = self._ascent(budgets), self._start(problem, budgets, None)
            if judges:
                [(_, found)] = ascent.milestones(problem, step_rules, {self.steps}, None)
            points = found.points if judges else ascent.last_point(problem, step_rules)
            return problem.as_given({**problem.clean, **points})

    def run(
        self,
        model: Model,
        inputs: Tensors,
        labels: Tensor,
        lengths: Tensors | None = None,
        *,
        seeds: Sequence[int] | None = None,
    ) -> AttackResult:
        """Attack, and return an ``AttackResult``: the inputs with their success, norms and SNR.

        With ``seeds``, one for each example, random starts do not depend on the batch or the
        device.
        """
        return self.trace(model, inputs, labels, lengths, at=[self.steps], seeds=seeds)[self.steps]

    def trace(
        self,
        model: Model,
        inputs: Tensors,
        labels: Tensor,
        lengths: Tensors | None = None,
        *,
        at: Sequence[int],
        seeds: Sequence[int] | None = None,
    ) -> dict[int, AttackResult]:
        """Like ``run``, with a result after each number of steps in ``at``, from one pass."""
        if not at or not all(0 <= step <= self.steps for step in at):
            raise AsvadvError(f"at={list(at)} must list step counts from 0 to {self.steps}")
        with self._set_up(model, inputs, labels, lengths) as (problem, budgets):
            generators = None
            if seeds is not None:
                if len(seeds) != len(problem.goal.labels):
                    raise AsvadvError(f"{len(seeds)} seeds for a batch of {len(labels)}")
                generators = [torch.Generator().manual_seed(int(seed)) for seed in seeds]
            clean = self._clean_candidates(problem, budgets)
            best: dict[int, Candidates] = {}
            for _ in range(self.restarts):
                settled = best.get(min(at), clean) if self.stop_when_fooled else None
                ascent, rules = self._ascent(budgets), self._start(problem, budgets, generators)
                for step, found in ascent.milestones(problem, rules, set(at), settled):
                    best[step] = best[step].best_of(found) if step in best else found
            return {step: _result(problem, budgets, best[step], clean) for step in sorted(best)}

    @contextmanager
    def _set_up(
        self, model: Model, inputs: Tensors, labels: Tensor, lengths: Tensors | None
    ) -> Iterator[tuple[Problem, dict[str, Budget]]]:
        if torch.is_inference_mode_enabled():
            raise AsvadvError("an attack needs gradients: use torch.no_grad, not inference_mode")
        keep_freed_memory()
        problem = Problem(model, inputs, labels, lengths, self.targeted)
        norms = problem.by_modality(self.norm, "norm")
        bounds = problem.by_modality(self.bounds, "bounds")
        sizes = problem.by_modality(problem.lengths, "lengths")
        budgets = {}
        for name, eps in problem.by_modality(self.eps, "eps").items():
            clean = problem.clean[name]
            # Half precision would round small steps away; the model may still use autocast.
            precise = clean.dtype in (torch.float32, torch.float64)
            if clean.ndim < 2 or not precise or not clean.isfinite().all():
                raise AsvadvError(
                    f"'{name}' must be finite floats of 32 or 64 bits, as (batch, time, ...); "
                    f"it is {clean.dtype} with shape {tuple(clean.shape)}"
                )
            norm = norms.get(name, "linf")
            budgets[name] = Budget(clean, eps, norm, bounds.get(name), sizes.get(name))
        with frozen(model), torch.no_grad():
            if self.objective.compares_batch:
                problem.compare_batch()
            yield problem, budgets

    def _default_relative_step(self) -> float:
        return min(1.0, 2.5 / self.steps)

    def _passes(self, budgets: dict[str, Budget]) -> Passes:
        soft_log = SoftLog(self.soft_log, self.steps, budgets) if self.soft_log else None
        return Passes(self.objective, self.draws, self.precision, self.quick_kernels, soft_log)

    def _ascent(self, budgets: dict[str, Budget]) -> Ascent:
        if (smallest := self._finds_smallest or self.shrink > 0) and len(budgets) > 1:
            raise AsvadvError("the smallest change is found in one modality: give eps for it alone")
        return Ascent(
            self._passes(budgets),
            self.steps,
            uses_gradient=self._uses_gradient,
            only_improving=self.only_improving,
            keeps_best=self._keeps_best,
            keeps_smallest=smallest,
            shrink=self.shrink,
            stops=self.stop_when_fooled,
            gives_up=self.give_up,
        )

    def _step_rule(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        generators: Sequence[torch.Generator] | None,
    ) -> StepRule:
        return StepRule(budget, step_size, point, self.momentum)

    def _clean_candidates(self, problem: Problem, budgets: dict[str, Budget]) -> Candidates:
        logits = problem.goal.clean_logits
        logits = problem.logits({}) if logits is None else logits
        points = {name: budget.clean for name, budget in budgets.items()}
        fooled = self.objective.fooled(logits, problem.goal)
        for _ in range(self.draws - 1):
            fooled &= self.objective.fooled(problem.logits({}), problem.goal)
        return Candidates(points, fooled, logits.new_full(fooled.shape, -torch.inf))

    def _start(
        self,
        problem: Problem,
        budgets: dict[str, Budget],
        generators: Sequence[torch.Generator] | None,
    ) -> dict[str, StepRule]:
        step_sizes = problem.by_modality(self.step_size, "step_size")
        share = self._default_relative_step() if self.relative_step is None else self.relative_step
        step_rules, starts = {}, problem.by_modality(self.start, "start")
        for name, budget in budgets.items():
            size = step_sizes.get(name)
            step = (
                budget.eps * share if size is None else per_example(size, budget.clean, "step_size")
            )
            start = budget.random_point(generators) if self.random_start else budget.clean
            if (given := starts.get(name)) is not None:
                if given.shape != start.shape:
                    raise AsvadvError(
                        f"start is {tuple(given.shape)}, and the input {tuple(start.shape)}"
                    )
                start = budget.project(given.detach().to(start))
            step_rules[name] = self._step_rule(budget, step, start, generators)
        return step_rules

    def _check_settings(self) -> None:
        for name in ("steps", "restarts", "draws"):
            count = getattr(self, name)
            if not isinstance(count, int) or count < 1:
                raise AsvadvError(f"{name} must be a whole number of 1 or more, not {count!r}")
        if self.eps is None or not _each(self.eps):
            raise AsvadvError("eps is missing")
        for name in ("eps", "step_size", "relative_step", "momentum", "soft_log", "shrink"):
            for amount in _each(getattr(self, name)):
                if amount is not None and not _is_amount(amount):
                    raise AsvadvError(f"{name} must be finite and 0 or more, not {amount!r}")
        if self.shrink >= 1:
            raise AsvadvError(f"shrink must be below 1, not {self.shrink!r}")
        if self.step_size is not None and self.relative_step is not None:
            raise AsvadvError("give step_size or relative_step, not both")
        for norm in _each(self.norm):
            if norm not in NORMS:
                raise AsvadvError(f"norm must be 'linf' or 'l2', not {norm!r}")
        if self.precision not in ("fp32", *HALF_PRECISIONS):
            raise AsvadvError(f"precision must be fp32, bf16 or fp16, not {self.precision!r}")
        if self.start is not None and self.random_start:
            raise AsvadvError("give start or random_start, not both")
        if self.give_up and not self.stop_when_fooled:
            raise AsvadvError("give_up needs stop_when_fooled")
        for pair in _each(self.bounds):
            if pair is not None and not (
                isinstance(pair, Sequence) and len(pair) == 2 and pair[0] < pair[1]
            ):
                raise AsvadvError(f"bounds must be (low, high), not {pair!r}")
        if not isinstance(self.objective, Objective):
            raise AsvadvError(
                f"objective must be an object such as Margin(), not {self.objective!r}"
            )
        if self.restarts > 1 and not self.random_start:
            raise AsvadvError("restarts need random_start, or they would all be the same")
        if not self.objective.uses_labels and (self.targeted or not self.random_start):
            raise AsvadvError(
                "an objective without labels, such as FeatureScattering, "
                "needs random_start and cannot be targeted"
            )


def _each(setting: Any) -> list[Any]:
    return list(setting.values()) if isinstance(setting, Mapping) else [setting]


def _is_amount(amount: Any) -> bool:
    try:
        values = torch.as_tensor(amount)
    except (TypeError, ValueError, RuntimeError):
        return False
    return bool((values.isfinite() & (values >= 0)).all())


def _result(
    problem: Problem, budgets: dict[str, Budget], found: Candidates, clean: Candidates
) -> AttackResult:
    measures = {name: measure(found.points[name], budget) for name, budget in budgets.items()}
    linf, l2, snr_db = (
        problem.as_given({name: values[kind] for name, values in measures.items()})
        for kind in ("linf", "l2", "snr_db")
    )
    adversarial = problem.as_given({**problem.clean, **found.points})
    return AttackResult(adversarial, found.fooled, clean.fooled, linf, l2, snr_db)
