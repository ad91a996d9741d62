"""The experiments that attack trained countermeasures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from asvadv.attacks import Attack
from asvadv.data.labels import CM_CLASSES
from asvadv.data.tables import read_table
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE, Outcome, by_class, by_setting
from asvadv.evaluation.rows import Row, budget_warnings, clearly_above, rows
from asvadv.evaluation.scoring import read_asv_rates, tandem_costs
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job, job_settings
from asvadv.files import file_name, write_text
from asvadv.loaders.experiment import load_countermeasure, load_front_end, takes_waveforms
from asvadv.models.front_ended import WithFrontEnd
from asvadv.steps.evaluate.running import (
    Attacks,
    Ensemble,
    Scenario,
    chosen,
    named,
    own_eps,
    with_worst_case,
)
from asvadv.steps.prepare.features import open_store
from asvadv.steps.preparing import prepared
from asvadv.tasks.cm import SpoofDetection

__all__ = ["attack_features", "attack_waveform", "listening_examples"]

Defenses = Mapping[str, nn.Module | None]
NO_FEATURES = "left out: this countermeasure takes waveforms, and has no features"


def attack_features(
    job: Job, attacks: Attacks, defenses: Defenses, ensemble: Ensemble, batch_size: int, seed: int
) -> None:
    """Attack a countermeasure's stored features, and report its accuracy, EER and t-DCF.

    Each attack's ``eps`` is in dB. It is made against the undefended model and tried behind each
    filter in ``defenses`` (non-adaptive), and then made through each filter (adaptive). For the
    worst case, the attack suite takes the utterances that survive; ``ensemble`` sizes it, or is
    None to leave it out. Score files go to ``scores/``. A model that takes waveforms is skipped.
    """
    if takes_waveforms(job.input(f"train/{job.system}")):
        return job.say(NO_FEATURES)
    Spoofs(job, seed, on_waveform=False).evaluate(attacks, defenses, ensemble, batch_size, False)


def attack_waveform(
    job: Job,
    attacks: Attacks,
    defenses: Defenses,
    ensemble: Ensemble,
    batch_size: int,
    seed: int,
    save_audio: bool,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Attack a countermeasure's input waveform, and report its accuracy, EER and t-DCF.

    Each attack's ``eps`` is a share of full scale, and its gradient passes through the front end.
    It is made against the undefended model and tried behind each filter in ``defenses``
    (non-adaptive), and then made through each filter (adaptive). For the worst case, the attack
    suite takes the utterances that survive; ``ensemble`` sizes it, or is None to leave it out.
    Score files go to ``scores/``, and ``save_audio`` keeps the audio of ``attacks`` as Kaldi data
    dirs.
    """
    scenario = Spoofs(job, seed, channel, threat)
    scenario.evaluate(attacks, defenses, ensemble, batch_size, save_audio)


def listening_examples(
    job: Job, attack: Attack, utterances: int, seed: int, channel: Any = None, threat: Any = None
) -> None:
    """Attack the shortest test spoofs, and save each as a clean and an adversarial WAV file.

    ``utterances`` is how many to take. The report lets you play them.
    """
    scenario, eps = Spoofs(job, seed, channel, threat), own_eps(attack)
    test, run = scenario.examples("test"), scenario.run(scenario.systems({}), attack, [eps])
    spoofs = replace(test, examples=[each for each in test.examples if not each.label])
    scenario.listen([named(run, "wave")], spoofs, utterances)


class Spoofs(Scenario):
    fits_on_training_set = True

    def __init__(self, *settings: Any, on_waveform: bool = True) -> None:
        super().__init__(*settings)
        self.on_waveform, self.trained = on_waveform, self.job.input(f"train/{self.job.system}")

    def examples(self, part: str) -> ExampleSet:
        found = SpoofDetection().examples(prepared(self.job, part), seed=self.seed)
        features = None if self.on_waveform else open_store(self.job.input("features"), part)
        return replace(found, features=features, device=self.device)

    def systems(self, defenses: Defenses) -> list[System]:
        """The bare countermeasure, and then one behind each filter of its input."""
        if NO_DEFENSE in defenses:
            raise AsvadvError(f"a defence cannot be named '{NO_DEFENSE}'")
        model, front_end, systems = load_countermeasure(self.trained), None, []
        if self.on_waveform and not takes_waveforms(self.trained):
            front_end = load_front_end(self.job.input("features"))
        given = [(name, each) for name, each in defenses.items() if each is not None]
        for name, defense in (NO_DEFENSE, None), *given:
            whole = WithFrontEnd(model, front_end, defense) if front_end else model
            parts: Any = {"channel": self.channel, "defense": None if front_end else defense}
            systems.append(System(whole, self.job.system, binary=True, defense_name=name, **parts))
        return [system.to(self.device) for system in systems]

    def evaluate(
        self, attacks: Attacks, defenses: Defenses, ensemble: Ensemble, size: int, save: bool
    ) -> None:
        """Each attack is made against the bare system and tried on all; then against each."""
        systems, test, listed = self.systems(defenses), self.examples("test"), chosen(attacks)
        if not listed or any(getattr(each, "stop_when_fooled", False) for each in listed.values()):
            raise AsvadvError("EER under attack needs an attack, and none with stop_when_fooled")
        runs, non_adaptive, largest = [Run(systems)], {}, [max(map(own_eps, listed.values()))]
        for name, attack in listed.items():
            runs.append(plain := named(self.run(systems, attack, [own_eps(attack)]), name))
            for system in systems[1:]:
                runs.append(named(self.run([system], attack, [own_eps(attack)]), name, "_aware"))
                non_adaptive[max(runs[-1].names.values())] = max(plain.names.values())
        unbounded: dict[str, Any] = {} if self.on_waveform else {"bounds": {}}
        runs += [r for s in systems for r in self.suite(ensemble, s, largest, True, **unbounded)]
        keep = self.keeper(lambda o: f"{o.setting.attack}.{o.setting.defense}") if save else None
        [found] = self.gather((runs, test, test.by_length(size)), keep=keep)
        self.finish_audio(test, binary=True)
        hardened = job_settings(self.trained).node.get("adversary") is not None
        found = [o.under(adversarially_trained=hardened) for o in with_worst_case(found, largest)]
        domain = "waveform" if self.on_waveform else "features"
        outcomes = [o if o.setting.attack == CLEAN else o.under(domain=domain) for o in found]
        _write_score_files(self.job, outcomes)
        tandem = partial(self._tandem, read_asv_rates(self.job.input("data") / "test"))
        made = rows(outcomes, [*SpoofDetection.metrics, tandem])
        self.results.warnings += _masking_warnings(made, non_adaptive)
        self.results.warnings += budget_warnings(r["eps"] for r in made if self.on_waveform)
        self.write(outcomes, made)

    def _tandem(self, rates: Any, outcomes: Sequence[Outcome]) -> Mapping[str, float | None]:
        causes: list[str] = []
        bonafide, spoofs = map(np.array, by_class(outcomes))
        costs = tandem_costs(bonafide, spoofs, rates, causes)
        self.results.warnings += [f"{_name(outcomes[0].setting.keys())}: {c}." for c in causes]
        return costs


def _masking_warnings(found: Sequence[Row], non_adaptive: Mapping[str, str]) -> list[str]:
    """Knowing the defence should help. Where it clearly does not, gradients mislead."""
    accuracy = {(r["attack"], r["defense"]): r for r in found if r["metric"] == "accuracy_pct"}
    advice = "does worse than the non-adaptive attack: the defence may mask its gradients"
    adaptive = ((row, (non_adaptive.get(name), d)) for (name, d), row in accuracy.items())
    masked = (
        r for r, key in adaptive if key in accuracy and clearly_above(r, accuracy[key]["value"])
    )
    return [f"{_name(row)} {advice}, so go by worst_case." for row in masked]


def _name(row: Row) -> str:
    return f"{row['system']}, attack {row['attack']}, defence {row['defense']}"


def _write_score_files(job: Job, outcomes: Sequence[Outcome]) -> None:
    """In the format that the challenge's evaluation reads."""
    attacks = read_table(job.input("data") / "test" / "utt2attack")
    for setting, own in by_setting(outcomes).items():
        ordered = sorted((each.key, CM_CLASSES[each.label or 0], each.score) for each in own)
        lines = (f"{key} {attacks[key].rest} {label} {score!r}\n" for key, label, score in ordered)
        name = file_name(f"{setting.attack}.{setting.defense}.txt")
        write_text(job.folder / "scores" / name, "".join(lines))
