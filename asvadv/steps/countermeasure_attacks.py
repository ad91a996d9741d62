"""The experiments that attack trained countermeasures."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from asvadv.attacks import GradientAttack
from asvadv.data import DataDir, FeatureStore
from asvadv.data.labels import CM_CLASSES, SPOOF
from asvadv.data.tables import read_table
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import single_eps
from asvadv.evaluation.countermeasure import (
    Countermeasure,
    Scores,
    Setting,
    labelled_batches,
    mislead,
    score_settings,
)
from asvadv.evaluation.countermeasure_rows import Summary, worst_cases
from asvadv.evaluation.ensemble import Limit
from asvadv.evaluation.outcomes import CLEAN, budget_warnings
from asvadv.evaluation.saved_audio import AudioSaver
from asvadv.evaluation.scoring import read_asv_rates
from asvadv.evaluation.targets import Guarded, Sample, Target
from asvadv.experiment.job import Job, job_settings
from asvadv.files import file_name, write_text
from asvadv.models.clips import BOUNDS
from asvadv.report.results import Results
from asvadv.steps.countermeasure_training import load_countermeasure
from asvadv.steps.examples import save_example
from asvadv.steps.features import load_front_end, open_store
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import by_length, joined
from asvadv.steps.worst_cases import Auditor, Effort, doubts

__all__ = ["attack_features", "attack_waveform", "listening_examples"]

Attacks = Mapping[str, GradientAttack | None]
Defenses = Mapping[str, nn.Module | None]


def attack_features(
    job: Job, attacks: Attacks, defenses: Defenses, ensemble: Effort, batch_size: int, seed: int
) -> None:
    """Attack the stored features, unaware and aware of each defence. ``eps`` is in dB.

    The ensemble then takes what has survived, aware of each defence, for the worst case.
    """
    features = open_store(job.input("features"), "test")
    _evaluate(job, features, attacks, defenses, ensemble, batch_size, seed, save_audio=False)


def attack_waveform(
    job: Job,
    attacks: Attacks,
    defenses: Defenses,
    ensemble: Effort,
    batch_size: int,
    seed: int,
    save_audio: bool,
) -> None:
    """The same through the front end. ``eps`` is a share of the waveform's full scale."""
    _evaluate(job, None, attacks, defenses, ensemble, batch_size, seed, save_audio)


def listening_examples(job: Job, attack: GradientAttack, utterances: int, seed: int) -> None:
    """Attack the waveforms of the shortest spoofs."""
    data = prepared(job, "test")
    spoofs = sorted((u for u in data if u.label == SPOOF), key=lambda u: data.seconds(u.id))
    device = choose_device(job)
    system = _system(job, from_waveform=True).to(device)

    def answer(wavs: Tensor) -> str:
        return CM_CLASSES[bool(system.score(wavs.to(device)) > 0)]

    examples = []
    batches = labelled_batches(DataDir(spoofs[:utterances]), None, 1, device)
    for number, batch in enumerate(batches, start=1):
        about = {
            "speaker": data[batch.ids[0]].speaker,
            "truth": SPOOF,
            "attack": f"wave{attack.steps}",
            "eps": single_eps(attack),
        }
        result = mislead(system, batch, attack, seed)
        examples.append(save_example(job, number, about, batch, result, answer))
    Results(examples=examples).write(job.folder)


def _system(job: Job, from_waveform: bool) -> Countermeasure:
    model = load_countermeasure(job.input(f"train/{job.system}"))
    return Countermeasure(model, load_front_end(job.input("features")) if from_waveform else None)


def _evaluate(
    job: Job,
    features: FeatureStore | None,
    attacks: Attacks,
    defenses: Defenses,
    ensemble: Effort,
    batch_size: int,
    seed: int,
    save_audio: bool,
) -> None:
    chosen = {name: attack for name, attack in attacks.items() if attack is not None}
    if not chosen or any(attack.stop_when_fooled for attack in chosen.values()):
        raise AsvadvError("EER under attack needs an attack, and none with stop_when_fooled")
    test = job.input("data") / "test"
    data, device = DataDir.read(test), choose_device(job)
    system = _system(job, from_waveform=features is None).to(device)
    filters = {name: each.to(device) for name, each in defenses.items() if each is not None}
    saver = AudioSaver(job.folder / "audio", data) if save_audio else None

    def load(key: str) -> Sample:
        [batch] = labelled_batches(DataDir([data[key]]), features, 1, device)
        return Sample(key, {"audio": batch.inputs}, int(batch.labels))

    def audit(auditor: Auditor, setting: Setting, worst: Scores) -> None:
        victim = system.behind(filters[setting.defense]) if setting.defense in filters else system
        bounds = BOUNDS if features is None else {}
        target = Target(Guarded(victim), accepts=True, scored=True, seed=seed, bounds=bounds)
        left = [key for key, s in worst.score.items() if data[key].label == CM_CLASSES[s > 0]]
        name = f"{job.system}, defence {setting.defense}"
        for each in auditor.attack(name, target, left, load, [Limit(setting.eps)]):
            worst.score[each.key] = each.worse(worst.score[each.key])

    def attack(part: DataDir) -> tuple[list[Any], list[Any]]:
        auditor, batches = Auditor(ensemble), labelled_batches(part, features, batch_size, device)
        found = score_settings(system, filters, chosen, batches, seed, saver)
        for setting, worst in worst_cases(found, data).items():
            audit(auditor, setting, worst)
            found[setting] = worst
        return [(setting, vars(scores)) for setting, scores in found.items()], auditor.notes

    scored, notes = map(joined, zip(*job.gather(by_length(data, batch_size), attack), strict=True))
    found: dict[Setting, Scores] = defaultdict(Scores)
    for setting, scores in scored:
        found[Setting(*setting)].add(scores)
    if saver:
        saver.finish()
    _write_score_files(job, found, data)

    summary = Summary(job.system, data, read_asv_rates(test), warnings=doubts(notes))
    summary.add(found)
    trained = job_settings(job.input(f"train/{job.system}")).node
    for row in summary.rows:
        row["adversarially_trained"] = trained.get("adversary") is not None
        if row["attack"] != CLEAN:
            row["domain"] = "waveform" if features is None else "features"
    if features is None:
        summary.warnings += budget_warnings(setting.eps for setting in found)
    Results(rows=summary.rows, warnings=summary.warnings).write(job.folder)


def _write_score_files(job: Job, found: Mapping[Setting, Scores], data: DataDir) -> None:
    """In the format that the challenge's evaluation reads."""
    attacks = read_table(job.input("data") / "test" / "utt2attack")
    for setting, scores in found.items():
        lines = (f"{u.id} {attacks[u.id].rest} {u.label} {scores.score[u.id]!r}\n" for u in data)
        name = file_name(f"{setting.attack}.{setting.defense}.txt")
        write_text(job.folder / "scores" / name, "".join(lines))
