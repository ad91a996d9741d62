"""Running an audit's attacks, from where an earlier run stopped, and keeping their audio."""

import statistics
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from asvadv.audit.budgets import budget_name, folder_name, is_curve
from asvadv.audit.journal import Journal
from asvadv.audit.setup import Audit
from asvadv.corpora.sampling import spread
from asvadv.evaluation import audio
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.judging import setting_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite import COUNTS, PROBED_EXAMPLES, SUITE, Suite
from asvadv.files import write_text
from asvadv.threats import ThreatModel
from asvadv.user_code import fingerprint


def open_journal(audit: Audit, run: Run, suite: Suite, recorded: Mapping[str, Any]) -> Journal:
    """An earlier audit goes on if its settings, with what is ``recorded``, are the same."""
    system, threats, traits = audit.system, run.threats, audit.traits
    setting = setting_of(system, next(iter(threats), None), SUITE)
    setting = setting._replace(details=(*audit.thresholds.items(),))
    settings = {"system": system.name, "defense": system.defense_name, **audit.thresholds}
    settings |= {"budgets": list(map(folder_name, threats)), "seed": audit.seed}
    settings |= {"ensemble": {name: getattr(suite, name) for name in COUNTS}}
    settings |= {"threats": fingerprint(threats)} if threats and threats[0].name else {}
    settings |= {"weights_and_audio": audit.digest, **recorded}
    scores = {each.key: each.score or 0 for each in audit.clean}

    def holds(stored: list[Outcome]) -> bool:
        """Weights that a function hides are in no digest, but they show in its scores."""
        for each in [] if traits.random else spread(stored, PROBED_EXAMPLES):
            if abs(scores[each.key] - (each.clean_score or 0)) > 2e-3 * traits.scale:
                return False
        # The first release gave up on a hidden gradient.
        if audit.restored.through and any(each.tried is None for each in stored):
            return False
        return all(_audio_file(audit, threats, each).is_file() for each in stored)

    journal = Journal(audit.out, settings, setting, system.threshold, holds)
    if journal.superseded:
        audit.say(f"Another audit was in {audit.out}; it is now in {journal.superseded}")
    return journal


def attack(audit: Audit, run: Run, journal: Journal) -> list[Outcome]:
    """Every example's outcome at each budget."""
    examples, threats = audit.examples, run.threats
    if not threats:
        return []

    def keep(outcome: Outcome, sent: Mapping[str, Any]) -> None:
        audio.save_audio(_audio_file(audit, threats, outcome), sent["audio"])
        pending.append(outcome)
        if len(pending) == len(threats) * (count := len({each.key for each in pending})):
            journal.add(pending)
            pending.clear()
            bar.update(count)

    done, pending = {each.key for each in journal.outcomes}, list[Outcome]()
    pause = 0.2 if sys.stderr.isatty() else 30  # a log needs few lines
    options = {"unit": "example", "smoothing": 0, "mininterval": pause, "maxinterval": pause}
    options |= {"total": len(audit.order), "initial": len(done), "disable": not audit.progress}
    with tqdm(desc="audit", **options) as bar:
        evaluate([run], examples, [[each for each in audit.order if each.key not in done]], keep)
    for folder in (_folder(audit, threat) for threat in threats):
        audio.write_tables(folder, examples, audit.system.binary)
        if not audit.system.binary:
            write_text(folder / "labels.txt", "\n".join(examples.classes) + "\n")
    by_key = {each.key: each for each in examples.examples}
    outcomes = (each.with_speakers_of(by_key[each.key]) for each in journal.outcomes)
    return sorted(outcomes, key=lambda each: (each.setting.eps, each.key))


def listening_examples(
    audit: Audit, threats: Sequence[ThreatModel], outcomes: Sequence[Outcome]
) -> list[dict[str, Any]]:
    """For each budget, another recording that fell at it: an acceptance, if there is one.

    It is the shortest; on a curve, the one whose change is most typical.
    """
    binary, found, heard = audit.system.binary, [], set[str]()
    utterances = {each.key: each.utterance for each in audit.examples.examples}
    fell_before = set[str]()
    for threat in threats:
        fallen = [
            o for o in outcomes if o.setting.eps == threat.eps and o.clean_correct and o.fooled
        ]
        typical = statistics.median([each.snr_db or 0 for each in fallen] or [0])
        new = (o for o in fallen if o.key not in fell_before and utterances[o.key] not in heard)
        ranks = {
            each: abs((each.snr_db or 0) - typical)
            if is_curve(threat)
            else _audio_file(audit, threats, each).stat().st_size
            for each in (each._replace(tried=None) for each in new)
        }
        for each in sorted(ranks, key=lambda each: (binary and each.label, ranks[each]))[:1]:
            clean = audit.out / "examples" / f"{folder_name(threat)}.clean.wav"
            paths = audit.out, clean, _audio_file(audit, threats, each)
            example = audio.listening_example(each, audit.examples, *paths, binary)
            found.append(example | {"budget": budget_name(threat)})
            heard.add(utterances[each.key])
        fell_before |= {each.key for each in fallen}
    return found


def _folder(audit: Audit, threat: ThreatModel) -> Path:
    return audit.out / "adversarial" / folder_name(threat)


def _audio_file(audit: Audit, threats: Sequence[ThreatModel], outcome: Outcome) -> Path:
    threat = next(each for each in threats if each.eps == outcome.setting.eps)
    return audio.audio_file(_folder(audit, threat), outcome.key)
