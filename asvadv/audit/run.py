"""Running an audit's attacks, from where an earlier run stopped, and summing them up."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from asvadv.audit import calibration
from asvadv.audit.budgets import folder_name
from asvadv.audit.journal import Journal
from asvadv.audit.setup import Audit
from asvadv.audit.tables import tabulate
from asvadv.corpora.sampling import spread
from asvadv.evaluation import audio, checks
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.judging import setting_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import budget_warnings
from asvadv.evaluation.suite import COUNTS, PROBED_EXAMPLES, SUITE, Suite, Traits
from asvadv.files import write_text
from asvadv.report.results import Results
from asvadv.threats import ThreatModel
from asvadv.user_code import fingerprint


def attack(
    audit: Audit, suite: Suite, threats: Sequence[ThreatModel], metrics: Any, recorded: Any
) -> Results:
    """An earlier audit goes on if its settings, with what is ``recorded``, are the same."""
    system, examples, out = audit.system, audit.examples, audit.out
    digest, order = calibration.survey(system, examples)
    traits, by_key = Traits.probe(system, examples, order), {each.key: each for each in order}
    run = Run([system], suite, threats, traits=traits).fit(audit.fitting_data)
    setting = setting_of(system, threats[0], SUITE)._replace(details=(*audit.thresholds.items(),))
    settings = {"system": system.name, "defense": system.defense_name, **audit.thresholds}
    settings |= {"budgets": list(map(folder_name, threats)), "seed": examples.seed}
    settings |= {"ensemble": {name: getattr(suite, name) for name in COUNTS}}
    settings |= {"threats": fingerprint(run.threats)} if threats[0].name else {}
    folders = {threat.eps: out / "adversarial" / folder_name(threat) for threat in threats}

    def file_of(outcome: Outcome) -> Path:
        return audio.audio_file(folders[outcome.setting.eps], outcome.key)

    def holds(stored: list[Outcome]) -> bool:
        """Weights that a function hides are in no digest, but they show in its scores."""
        for each in [] if traits.random else spread(stored, PROBED_EXAMPLES):
            now = calibration.clean_outcome(system, examples, by_key[each.key]).score
            if abs((now or 0) - (each.clean_score or 0)) > 2e-3 * traits.scale:
                return False
        return all(file_of(each).is_file() for each in stored)

    def keep(outcome: Outcome, sent: Mapping[str, Any]) -> None:
        audio.save_audio(file_of(outcome), sent["audio"])
        pending.append(outcome)
        if len(pending) == len(threats) * (count := len({each.key for each in pending})):
            journal.add(pending)
            pending.clear()
            bar.update(count)

    settings |= {"weights_and_audio": digest, **recorded}
    journal = Journal(out, settings, setting, system.threshold, holds)
    if journal.superseded and audit.progress:
        print(f"Another audit was in {out}; it is now in {journal.superseded}", file=sys.stderr)
    done, pending = {each.key for each in journal.outcomes}, list[Outcome]()
    pause = 0.2 if sys.stderr.isatty() else 30  # a log needs few lines
    options = {"unit": "example", "smoothing": 0, "mininterval": pause, "maxinterval": pause}
    options |= {"total": len(order), "initial": len(done), "disable": not audit.progress}
    with tqdm(desc="audit", **options) as bar:
        evaluate([run], examples, [[each for each in order if each.key not in done]], keep)
    outcomes = sorted(journal.outcomes, key=lambda each: (each.setting.eps, each.key))
    results = _results(audit, run, suite, traits, outcomes, metrics)
    for eps, folder in folders.items():
        audio.write_tables(folder, examples, system.binary)
        if not system.binary:
            write_text(folder / "labels.txt", "\n".join(examples.classes) + "\n")
        # The shortest example that an attack turned; an acceptance, if there is one.
        fallen = [o for o in outcomes if o.setting.eps == eps and o.clean_correct and o.fooled]
        fallen.sort(key=lambda o: (system.binary and o.label, file_of(o).stat().st_size))
        for each in fallen[:1]:
            paths = out, out / "examples" / f"{folder.name}.clean.wav", file_of(each)
            results.examples.append(audio.listening_example(each, examples, *paths, system.binary))
    return results


def _results(
    audit: Audit, run: Run, suite: Suite, traits: Traits, outcomes: list[Outcome], metrics: Any
) -> Results:
    system, examples, threats = audit.system, audit.examples, run.threats
    last = [each for each in outcomes if each.setting.eps == threats[-1].eps]
    made = [checks.chance_check(last, traits.classes, system.binary), *audit.checks]
    made += [checks.randomness_check(traits.random), *checks.suite_checks(last)]
    if type(threats[0]) is ThreatModel:  # another may well have a limit that no budget lifts
        made.append(checks.growth_check(run, suite, examples, last))
    else:
        made.append(checks.budget_check(threats[-1], last))
    clean = [each.before_attack().under(condition=setting_of(system).condition) for each in last]
    if system.stages:  # there is no one score, and so no EER
        metrics = {**metrics, "false_positive_pct": "Clean examples that are flagged (%)"}
        metrics.pop("eer_pct", None)
    results = tabulate(outcomes, clean, threats, suite.names(system, traits), metrics)
    results.title, results.data = f"Audit of a {audit.task.title}", ". ".join(audit.sentences)
    results.checks = [check.as_json(system.name) for check in made]
    results.warnings = checks.warnings_of(made) + audit.warnings + examples.data.warnings
    results.warnings += audit.dev.data.warnings if audit.dev else []
    results.warnings += budget_warnings(each.eps for each in threats if each.snr_db is None)
    return results
