"""The filters at smaller budgets, where a countermeasure is not yet fooled on every utterance."""

from collections.abc import Sequence

import numpy as np

from asvadv.attacks import Attack
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE
from asvadv.evaluation.rows import Row, rows
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import takes_waveforms
from asvadv.report.results import Results
from asvadv.steps.evaluate.countermeasure import NO_FEATURES, Defenses, Spoofs
from asvadv.steps.evaluate.running import named
from asvadv.tasks.cm import SpoofDetection

__all__ = ["attack_at_accuracy", "sweep_budgets"]

_MAX_MISS_POINTS = 10


def sweep_budgets(
    job: Job,
    attack: Attack,
    budgets: Sequence[float],
    defenses: Defenses,
    batch_size: int,
    seed: int,
) -> None:
    """Attack a countermeasure's features at each of the ``budgets``, in dB, and report its errors.

    The attack is non-adaptive: it is made against the undefended model, and tried on that and
    behind each filter in ``defenses``. A model that takes waveforms is skipped.
    """
    if not budgets or not all(isinstance(eps, int | float) and eps > 0 for eps in budgets):
        raise AsvadvError(f"budgets must list decibels above 0, such as [0.5, 1]; not {budgets}")
    if takes_waveforms(job.input(f"train/{job.system}")):
        return job.say(NO_FEATURES)
    _evaluate(job, attack, sorted(budgets), defenses, batch_size, seed)


def attack_at_accuracy(
    job: Job, attack: Attack, accuracy_pct: float, defenses: Defenses, batch_size: int, seed: int
) -> None:
    """Test the filters at the budget that leaves a countermeasure about ``accuracy_pct`` accurate.

    That budget, in dB, is interpolated from the undefended model's results in the job
    ``budget_sweep``; if they do not span that accuracy, the step leaves only a warning. The
    features are attacked non-adaptively and adaptively for each filter in ``defenses``, and the
    errors are reported. A model that takes waveforms is skipped.
    """
    if takes_waveforms(job.input(f"train/{job.system}")):
        return job.say(NO_FEATURES)
    swept = Results.read(job.input(f"budget_sweep/{job.system}")).rows
    budgets, accuracies = zip(*_bare_accuracies(swept), strict=True)
    falling = np.minimum.accumulate(accuracies)
    if not falling[-1] <= accuracy_pct < falling[0]:
        note = (
            f"{job.system} has no operating point: over the budgets swept its accuracy goes from "
            f"{falling[0]:.1f} to {falling[-1]:.1f} %, and does not pass {accuracy_pct:g} %."
        )
        return Results(warnings=[note]).write(job.folder)
    eps = float(f"{np.interp(-accuracy_pct, -falling, budgets):.2g}")
    job.say(f"the budget is {eps:g} dB")
    _evaluate(job, attack, [eps], defenses, batch_size, seed, accuracy_pct)


def _evaluate(
    job: Job,
    attack: Attack,
    budgets: Sequence[float],
    defenses: Defenses,
    batch_size: int,
    seed: int,
    aim_pct: float | None = None,
) -> None:
    scenario = Spoofs(job, seed, on_waveform=False)
    systems, test = scenario.systems(defenses), scenario.examples("test")
    runs = [Run(systems), named(scenario.run(systems, attack, budgets), "pgd")]
    for system in systems[1:] if aim_pct is not None else ():
        runs.append(named(scenario.run([system], attack, budgets), "pgd", "_aware"))
    [found] = scenario.gather((runs, test, test.by_length(batch_size)))
    outcomes = [o if o.setting.attack == CLEAN else o.under(domain="features") for o in found]
    made = rows(outcomes, SpoofDetection.metrics)
    left = _bare_accuracies(made)[-1][1]
    if aim_pct is not None and abs(left - aim_pct) > _MAX_MISS_POINTS:
        scenario.results.warnings.append(
            f"At {budgets[0]:g} dB {job.system} keeps {left:.1f} %, far from the operating "
            f"point of {aim_pct:g} %: add budgets near it to budget_sweep.budgets."
        )
    scenario.write(outcomes, made)


def _bare_accuracies(found: Sequence[Row]) -> list[tuple[float, float]]:
    """Each budget, from 0 up, with the accuracy behind no filter."""
    bare = (r for r in found if (r["metric"], r["defense"]) == ("accuracy_pct", NO_DEFENSE))
    return sorted((each["eps"], each["value"]) for each in bare)
