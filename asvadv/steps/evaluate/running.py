"""What the evaluating steps share: from settings to runs, and from their outcomes to files."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from asvadv.attacks import Attack, GradientAttack
from asvadv.channels import Channel
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation import audio, checks
from asvadv.evaluation.evaluate import Keep, Run, evaluate
from asvadv.evaluation.examples import ExampleSet, Groups
from asvadv.evaluation.outcomes import NO_DEFENSE, Outcome, worst_case, write_outcomes
from asvadv.evaluation.rows import Row
from asvadv.evaluation.suite import Suite, suite_for
from asvadv.evaluation.suite.lineup import COUNTS, LONG_RUN, named_attacks
from asvadv.evaluation.suite.worst import SUITE
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.files import file_name
from asvadv.models.clips import BOUNDS
from asvadv.report.results import Results
from asvadv.steps.runtime import choose_device
from asvadv.threats._universal import Universal
from asvadv.threats.base import ThreatModel, build_threat

Attacks = Mapping[str, Attack | str | None]
# The YAML's ``ensemble``: the suite's counts and ``extra`` attacks, or null to leave it out.
Ensemble = Mapping[str, Any] | None
_WHITE_BOX = "white_box"


class Scenario:
    """A job's channel and threat model, and the runs that are made within them."""

    fits_on_training_set = False

    def __init__(self, job: Job, seed: int, channel: Any = None, threat: Any = None) -> None:
        self.job, self.seed, self.device = job, seed, choose_device(job)
        self.channel = Channel(channel, device=self.device) if channel else None
        self.threat, self.results = build_threat(threat), Results()
        self._fitted: dict[tuple[str, float], ThreatModel] = {}
        self.results.warnings += self.channel.warnings if self.channel else []
        if isinstance(self.threat, Universal):
            self.results.warnings.append(
                f"Under {self.threat.name} no attack runs: each attacked row has the result of the "
                "one fitted perturbation, whichever attack it names."
            )

    def examples(self, part: str) -> ExampleSet:
        raise NotImplementedError

    def development_data(self) -> ExampleSet:
        """For a threat model that is fitted. Only verification has a set apart for that."""
        return self.examples("train" if self.fits_on_training_set else "dev")

    def run(
        self, systems: Sequence[System], attack: Any, budgets: Iterable[Any], **settings: Any
    ) -> Run:
        """Its rows are named after the attack's class and steps, unless ``named`` is called."""
        [(name, attack)] = named_attacks([attack]).items()
        threats = [self.threat.replace(eps=eps, **settings) for eps in budgets]
        return named(Run(systems, attack, threats), name)

    def suite(
        self, ensemble: Ensemble, system: System, budgets: Any, survivors: bool = False, **more: Any
    ) -> list[Run]:
        """The attack suite, if it is wanted. On ``survivors`` alone, each budget is one run."""
        if ensemble is None:
            return []
        for name in ensemble.keys() - {*COUNTS, LONG_RUN, _WHITE_BOX, "extra"}:
            raise AsvadvError(f"the ensemble has no setting '{name}'; {suggest(name, COUNTS)}")
        counts = {name: value for name, value in ensemble.items() if name != _WHITE_BOX}
        kind = suite_for(self.threat, bool(ensemble.get(_WHITE_BOX, True)))
        suite = kind(**{**counts, "extra": named_attacks(ensemble.get("extra"))})
        base = self.threat.replace(bounds=BOUNDS).replace(**more)
        threats = [base.replace(eps=eps) for eps in sorted(budgets)]
        ladders = [[each] for each in threats] if survivors else [threats]
        return [Run([system], suite, own, survivors_only=survivors) for own in ladders]

    def gather(self, *plans: tuple[Sequence[Run], ExampleSet, Groups], keep: Any = None) -> Any:
        """Each plan's outcomes, in parts that jobs share. The sanity checks may add warnings."""
        for run, examples in ((run, examples) for runs, examples, _ in plans for run in runs):
            self._fit(run, examples)

        def work(task: tuple[int, Groups]) -> list[Any]:
            runs, examples, _ = plans[task[0]]
            return [outcome.as_json() for outcome in evaluate(runs, examples, task[1], keep)]

        tasks = [(number, part) for number, plan in enumerate(plans) for part in in_parts(plan[2])]
        found, by_name = [list[Outcome]() for _ in plans], defaultdict(list)
        for (number, _), stored in zip(tasks, self.job.gather(tasks, work), strict=True):
            found[number] += map(Outcome.from_json, stored)
        for each in (each for own in found for each in own if each.setting.attack == SUITE):
            system, _, defense, *_ = each.setting
            by_name[system if defense == NO_DEFENSE else f"{system} + {defense}"].append(each)
        suites = [r.attack for runs, _, _ in plans for r in runs if isinstance(r.attack, Suite)]
        for name, own in by_name.items() if all(each.takes_gradients for each in suites) else ():
            failed = checks.warnings_of(checks.suite_checks(own))
            self.results.warnings += [f"{name}: {warning}" for warning in failed]
        return found

    def _fit(self, run: Run, examples: ExampleSet) -> None:
        """A universal perturbation depends on no attack, so the runs share it."""
        stem = f"{run.source.name}.{run.source.defense_name}"
        if self._fitted and all(tuple(each.modalities) == ("audio",) for each in run.threats):
            run.threats = [self._fitted.get((stem, each.eps), each) for each in run.threats]
        for threat in run.fit(self.development_data, examples.examples).threats:
            if isinstance(threat, Universal) and (stem, threat.eps) not in self._fitted:
                self._fitted[stem, threat.eps] = threat
                name = file_name(f"{stem}.eps{threat.eps:g}")
                threat.save(self.job.folder / "perturbations" / f"{name}.json")

    def keeper(self, name: Callable[[Outcome], str]) -> Keep:
        """Saves what the listed attacks send, in a folder of that ``name``."""

        def keep(outcome: Outcome, sent: Mapping[str, torch.Tensor]) -> None:
            if outcome.setting.attack != SUITE:
                folder = self.job.folder / "audio" / file_name(name(outcome))
                audio.save_audio(audio.audio_file(folder, outcome.key), sent["audio"])

        return keep

    def finish_audio(self, examples: ExampleSet, binary: bool) -> None:
        for folder in self.job.folder.glob("audio/*"):
            audio.write_tables(folder, examples, binary)

    def listen(self, runs: Sequence[Run], examples: ExampleSet, count: int) -> None:
        """Attack the shortest examples in full, and save each before and after."""
        groups, job, binary = examples.by_length(1)[:count], self.job, runs[0].source.binary
        numbers = {group[0].key: number for number, group in enumerate(groups, start=1)}

        def keep(outcome: Outcome, sent: Mapping[str, torch.Tensor]) -> None:
            stem = f"{numbers[outcome.key]}.{outcome.setting.attack}"
            clean, attacked = (job.folder / f"{stem}.{k}.wav" for k in ("clean", "adversarial"))
            audio.save_audio(attacked, sent["audio"])
            paths = job.options.exp_dir, clean, attacked
            self.results.examples.append(audio.listening_example(outcome, examples, *paths, binary))

        whole = (replace(run, in_full=True) for run in runs)
        fitted = [run.fit(self.development_data, examples.examples) for run in whole]
        evaluate(fitted, examples, groups, keep)
        self.results.write(job.folder)

    def write(self, outcomes: Iterable[Outcome], rows: list[Row]) -> None:
        write_outcomes(self.job.folder, outcomes)
        replace(self.results, rows=rows).write(self.job.folder)


def chosen(attacks: Attacks) -> dict[str, Attack]:
    return named_attacks({name: each for name, each in attacks.items() if each is not None})


def own_eps(attack: Any) -> float:
    if not isinstance(eps := getattr(attack, "eps", None), int | float):
        raise AsvadvError(f"a table needs an attack's eps to be one number, not {eps!r}")
    return float(eps)


def named(run: Run, name: str, suffix: str = "") -> Run:
    """With the number of steps in its rows' name, unless that is one."""
    steps = run.attack.steps if isinstance(run.attack, GradientAttack) else 1
    return replace(run, names={steps: f"{name}{steps if steps > 1 else ''}{suffix}"})


def with_worst_case(outcomes: Sequence[Outcome], budgets: Iterable[float] = ()) -> list[Outcome]:
    """The suite's own outcomes, which may cover the survivors alone, give way to the worst case."""
    return [*(o for o in outcomes if o.setting.attack != SUITE), *worst_case(outcomes, budgets)]
