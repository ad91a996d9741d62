"""The experiments that attack trained speaker classifiers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from asvadv.attacks import GradientAttack
from asvadv.evaluation import checks
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome, read_outcomes, worst_case
from asvadv.evaluation.rows import budget_warnings, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import load_classifier
from asvadv.report.results import Results
from asvadv.steps.evaluate.running import Attacks, Ensemble, Scenario, chosen, own_eps
from asvadv.steps.preparing import prepared
from asvadv.tasks.sid import Identification

__all__ = ["audit_classifier", "listening_examples", "masking_checks", "transfer", "white_box"]

_AUDITED_TOGETHER = 8


def white_box(
    job: Job,
    attacks: Attacks,
    steps: Sequence[int],
    batch_size: int,
    seed: int,
    budgets: Sequence[float] = (),
    save_audio: bool = False,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Report a speaker classifier's test accuracy, clean and under each white-box attack.

    Each attack runs at each of the ``budgets``, where full scale is 1, or else at its own ``eps``.
    An iterative one also runs for each count in ``steps``. ``save_audio`` keeps the adversarial
    audio as Kaldi data dirs.
    """
    scenario = Speakers(job, seed, channel, threat)
    system = scenario.system(job.system)
    keep = scenario.keeper(lambda o: f"{o.setting.attack}_eps{o.setting.eps:g}")
    runs = [Run([system]), *scenario.runs([system], attacks, steps, budgets)]
    scenario.finish(scenario.outcomes(runs, batch_size, keep if save_audio else None))


def transfer(
    job: Job,
    sources: Sequence[str],
    attacks: Attacks,
    steps: Sequence[int],
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Report each selected speaker classifier's accuracy under attacks made against another one.

    ``sources`` names the systems whose gradients the attacker uses; one that is not selected is
    skipped. An iterative attack runs for each count in ``steps``.
    """
    scenario, runs = Speakers(job, seed, channel, threat), []
    systems = {name: scenario.system(name) for name in job.systems()}
    for source in sources:
        targets = [system for name, system in systems.items() if name != source]
        if source not in systems or not targets:
            job.say(f"nothing is transferred from {source}: it and another system must be selected")
            continue
        for run in scenario.runs(targets, attacks, steps):
            names = {count: f"{name}_from_{source}" for count, name in run.names.items()}
            runs.append(replace(run, names=names, surrogate=systems[source]))
    scenario.finish(scenario.outcomes(runs, batch_size))


def masking_checks(
    job: Job,
    attacks: Attacks,
    steps: int,
    large_eps: float,
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Check a speaker classifier for masked gradients, and warn of each check that it fails.

    Attacks of so many ``steps`` at the budget ``large_eps``, where full scale is 1, should leave
    almost no accuracy. In the results of the jobs ``white_box`` and ``transfer``, white-box attacks
    should beat transferred ones, and many steps should beat one.
    """
    direct, transferred = job.input(f"white_box/{job.system}"), job.optional_input("transfer")
    scenario = Speakers(job, seed, channel, threat)
    system = scenario.system(job.system)
    runs = [Run([system]), *scenario.runs([system], attacks, [steps], [large_eps])]
    outcomes = scenario.outcomes(runs, batch_size)
    # A large random start can drown the speech, and leave one class that no step escapes.
    # What fooled the system within a small budget is within the large one too.
    left = rows(worst_case([*outcomes, *read_outcomes(direct)], [large_eps]), ["accuracy_pct"])[0]
    indirect = Results.read(transferred).rows if transferred else []
    found = checks.masking_checks(job.system, Results.read(direct).rows, indirect, left)
    scenario.results.checks = [check.as_json(job.system) for check in found]
    scenario.results.warnings += checks.warnings_of(found)
    scenario.finish(outcomes)


def audit_classifier(
    job: Job,
    eps: float,
    bounds: Sequence[float],
    ensemble: Ensemble,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Run the attack suite of ``asvadv audit`` on a speaker classifier, and report its accuracy.

    ``eps`` is the L-inf budget, where full scale is 1, and ``bounds`` holds the lowest and highest
    valid sample. ``ensemble`` sizes the suite. The results name this attack ``audit``.
    """
    scenario = Speakers(job, seed, channel, threat)
    runs = scenario.suite(ensemble, scenario.system(job.system), [eps], bounds={"audio": bounds})
    outcomes = scenario.outcomes(runs, _AUDITED_TOGETHER)
    for attack, count in Counter(each.fell_to for each in outcomes if each.fell_to).items():
        job.say(f"{count} utterance(s) fell to {attack}")
    scenario.finish(outcomes)


def listening_examples(
    job: Job,
    attacks: Attacks,
    steps: int,
    utterances: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Attack the shortest test utterances, and save each as a clean and an adversarial WAV file.

    ``utterances`` is how many to take. An iterative attack takes all its ``steps``, even once the
    speaker classifier is fooled. The report lets you play the files.
    """
    scenario = Speakers(job, seed, channel, threat)
    runs = scenario.runs([scenario.system(job.system)], attacks, [steps])
    scenario.listen(runs, scenario.examples("test"), utterances)


class Speakers(Scenario):
    fits_on_training_set = True

    def system(self, name: str) -> System:
        model = load_classifier(self.job.input(f"train/{name}")).model
        return System(model, name, channel=self.channel).to(self.device)

    def examples(self, part: str) -> ExampleSet:
        data, speakers = prepared(self.job, part), prepared(self.job, "train").speakers
        return replace(Identification().examples(data, speakers, self.seed), device=self.device)

    def runs(
        self, systems: list[System], attacks: Attacks, steps: Sequence[int], budgets: Any = ()
    ) -> list[Run]:
        """Every attack at every budget; and a gradient attack at every step count."""
        runs = []
        for name, attack in chosen(attacks).items():
            variants = [(attack, {1: name})]
            if isinstance(attack, GradientAttack) and attack.steps > 1:
                names = {count: f"{name}{count}" for count in sorted(steps or [attack.steps])}
                # A step that depends on the count keeps a long run from passing a short one's end.
                is_shared = attack.step_size is not None or attack.relative_step is not None
                each = [names] if is_shared else [dict([pair]) for pair in names.items()]
                variants = [(attack.replace(steps=max(own)), own) for own in each]
            for eps in budgets or [own_eps(attack)]:
                runs += [replace(self.run(systems, a, [eps]), names=own) for a, own in variants]
        return runs

    def outcomes(self, runs: Sequence[Run], batch_size: int, keep: Any = None) -> list[Outcome]:
        test = self.examples("test")
        [found] = self.gather((runs, test, test.by_length(batch_size)), keep=keep)
        self.finish_audio(test, binary=False)
        return found

    def finish(self, outcomes: Sequence[Outcome]) -> None:
        self.results.warnings += budget_warnings(each.setting.eps for each in outcomes)
        self.write(outcomes, rows(outcomes, ["accuracy_pct"]))
