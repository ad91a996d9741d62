"""The experiments that attack trained countermeasures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from asvadv.attacks import Attack
from asvadv.data import FeatureStore
from asvadv.data.labels import CM_CLASSES
from asvadv.data.tables import read_table
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.metrics.scores import by_class
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE, Outcome, by_setting, write_outcomes
from asvadv.evaluation.rows import Row, budget_warnings, rows
from asvadv.evaluation.scoring import read_asv_rates, tandem_costs
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job, job_settings
from asvadv.files import file_name, write_text
from asvadv.loaders.experiment import load_countermeasure, load_front_end, takes_waveforms
from asvadv.models.clips import BOUNDS
from asvadv.models.front_ended import WithFrontEnd
from asvadv.report.results import Results
from asvadv.steps.evaluate import running
from asvadv.steps.evaluate.running import Attacks, Ensemble
from asvadv.steps.prepare.features import open_store
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.tasks.cm import SpoofDetection

__all__ = ["attack_features", "attack_waveform", "listening_examples"]

Defenses = Mapping[str, nn.Module | None]


def attack_features(
    job: Job, attacks: Attacks, defenses: Defenses, ensemble: Ensemble, batch_size: int, seed: int
) -> None:
    """Attack the stored features, non-adaptively and adaptively. ``eps`` is in dB.

    The attack suite then takes what has survived, adaptively, for the worst case.
    """
    if takes_waveforms(job.input(f"train/{job.system}")):
        return job.say("left out: this countermeasure takes waveforms, and has no features")
    test = _examples(job, "test", seed, open_store(job.input("features"), "test"))
    _evaluate(job, _systems(job, defenses, False), test, attacks, ensemble, batch_size)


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
    """The same through the front end. ``eps`` is a share of the waveform's full scale."""
    systems, test = _systems(job, defenses, True, channel), _examples(job, "test", seed)
    _evaluate(job, systems, test, attacks, ensemble, batch_size, save_audio, threat)


def listening_examples(
    job: Job, attack: Attack, utterances: int, seed: int, channel: Any = None, threat: Any = None
) -> None:
    """Attack the waveforms of the shortest spoofs."""
    test, dev = _examples(job, "test", seed), partial(_examples, job, "train", seed)
    spoofs = replace(test, examples=[each for each in test.examples if not each.label])
    threats = running.budgeted(threat, [running.own_eps(attack)])
    run = Run(_systems(job, {}, True, channel), attack, threats, running.named(attack, "wave"))
    running.write_listening_examples(job, [run], spoofs, utterances, dev)


def _examples(job: Job, name: str, seed: int, features: FeatureStore | None = None) -> ExampleSet:
    found = SpoofDetection().examples(prepared(job, name), seed=seed)
    return replace(found, features=features, device=choose_device(job))


def _systems(job: Job, defenses: Defenses, on_waveform: bool, channel: Any = None) -> list[System]:
    """The bare countermeasure, and then one behind each defence. A defence filters its input."""
    if NO_DEFENSE in defenses:
        raise AsvadvError(f"a defence cannot be named '{NO_DEFENSE}'")
    folder, channel = job.input(f"train/{job.system}"), running.channel_of(job, channel)
    model, needs_features = load_countermeasure(folder), on_waveform and not takes_waveforms(folder)
    front_end = load_front_end(job.input("features")) if needs_features else None
    systems = []
    for name, defense in {NO_DEFENSE: None, **defenses}.items():
        if defense is not None or name == NO_DEFENSE:
            whole = WithFrontEnd(model, front_end, defense) if front_end else model
            parts = {"channel": channel, "defense": None if front_end else defense}
            systems.append(System(whole, job.system, binary=True, defense_name=name, **parts))
    return [system.to(choose_device(job)) for system in systems]


def _evaluate(
    job: Job,
    systems: Sequence[System],
    test: ExampleSet,
    attacks: Attacks,
    ensemble: Ensemble,
    batch_size: int,
    save_audio: bool = False,
    threat: Any = None,
) -> None:
    """Each attack is made against the bare system and tried on all; then against each defence."""
    chosen, runs, on_waveform = running.chosen(attacks), [Run(systems)], test.features is None
    if not chosen or any(getattr(each, "stop_when_fooled", False) for each in chosen.values()):
        raise AsvadvError("EER under attack needs an attack, and none with stop_when_fooled")
    non_adaptive = {}
    for name, attack in chosen.items():
        plain, aware = (running.named(attack, name, suffix) for suffix in ("", "_aware"))
        non_adaptive[max(aware.values())] = max(plain.values())
        for tried, names in (systems, plain), *(([system], aware) for system in systems[1:]):
            runs.append(
                Run(tried, attack, running.budgeted(threat, [running.own_eps(attack)]), names)
            )
    largest = max(map(running.own_eps, chosen.values()))
    for system in systems:
        threats = running.budgeted(threat, [largest], bounds=BOUNDS if on_waveform else {})
        runs += running.suite_runs(ensemble, system, threats, survivors_only=True)
    keeper = running.AudioKeeper(job, lambda o: f"{o.setting.attack}.{o.setting.defense}")
    plan, dev = (
        (runs, test, test.by_length(batch_size)),
        partial(_examples, job, "train", test.seed),
    )
    [found] = running.gather(job, plan, dev=dev, keep=keeper if save_audio else None)
    if save_audio:
        keeper.finish(test, binary=True)

    hardened = job_settings(job.input(f"train/{job.system}")).node.get("adversary") is not None
    domain = {"domain": "waveform" if on_waveform else "features"}
    outcomes = [
        each.under(
            adversarially_trained=hardened, **({} if each.setting.attack == CLEAN else domain)
        )
        for each in running.with_worst_case(found, [largest])
    ]
    write_outcomes(job.folder, outcomes)
    _write_score_files(job, outcomes)
    results, rates = (
        Results(warnings=running.suite_warnings(found)),
        read_asv_rates(job.input("data") / "test"),
    )

    def tandem(own: Sequence[Outcome]) -> Mapping[str, float | None]:
        causes: list[str] = []
        costs = tandem_costs(*map(np.array, by_class(own)), rates, causes)
        results.warnings += [f"{_name(own[0].setting.keys())}: {cause}." for cause in causes]
        return costs

    results.rows = rows(outcomes, [*SpoofDetection.metrics, tandem])
    results.warnings += _masking_warnings(results.rows, non_adaptive)
    results.warnings += budget_warnings(o.setting.eps for o in outcomes) if on_waveform else []
    results.write(job.folder)


def _masking_warnings(found: Sequence[Row], non_adaptive: Mapping[str, str]) -> list[str]:
    """Knowing the defence should help. Where it clearly does not, gradients mislead."""
    accuracy = {(r["attack"], r["defense"]): r for r in found if r["metric"] == "accuracy_pct"}
    return [
        f"{_name(row)} does worse than the non-adaptive attack: the defence may mask its "
        "gradients, so go by worst_case."
        for (attack, defense), row in accuracy.items()
        if attack in non_adaptive
        and accuracy[non_adaptive[attack], defense]["value"] < row["ci95"][0]
    ]


def _name(row: Row) -> str:
    return f"{row['system']}, attack {row['attack']}, defence {row['defense']}"


def _write_score_files(job: Job, outcomes: Sequence[Outcome]) -> None:
    """In the format that the challenge's evaluation reads."""
    attacks = read_table(job.input("data") / "test" / "utt2attack")
    for setting, own in by_setting(outcomes).items():
        ordered = sorted(own, key=lambda each: each.key)
        lines = (
            f"{o.key} {attacks[o.key].rest} {CM_CLASSES[o.label or 0]} {o.score!r}\n"
            for o in ordered
        )
        name = file_name(f"{setting.attack}.{setting.defense}.txt")
        write_text(job.folder / "scores" / name, "".join(lines))
