"""Where an audit keeps its adversarial audio, and which of it the report plays."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from asvadv.audit.attacker.budgets import budget_name, folder_name, is_curve
from asvadv.audit.setup import Audit
from asvadv.evaluation import audio
from asvadv.evaluation.outcomes import Outcome
from asvadv.files import write_text
from asvadv.threats import ThreatModel
from asvadv.threats._universal import Universal


def write_data_dirs(audit: Audit, threats: Sequence[ThreatModel]) -> None:
    examples = audit.examples
    for threat in threats:
        audio.write_tables(folder := _folder(audit, threat), examples, audit.system.binary)
        if isinstance(threat, Universal):
            threat.save(folder / "perturbation.json")
        if not audit.system.binary:
            write_text(folder / "labels.txt", "\n".join(examples.classes) + "\n")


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
            else audio_file_of(audit, threats, each).stat().st_size
            for each in (each._replace(tried=None, parts=None, fell_after=None) for each in new)
        }
        for each in sorted(ranks, key=lambda each: (binary and each.label, ranks[each]))[:1]:
            clean = audit.out / "examples" / f"{folder_name(threat)}.clean.wav"
            paths = audit.out, clean, audio_file_of(audit, threats, each)
            example = audio.listening_example(each, audit.examples, *paths, binary)
            found.append(example | {"budget": budget_name(threat)})
            heard.add(utterances[each.key])
        fell_before |= {each.key for each in fallen}
    return found


def _folder(audit: Audit, threat: ThreatModel) -> Path:
    return audit.out / "adversarial" / folder_name(threat)


def audio_file_of(audit: Audit, threats: Sequence[ThreatModel], outcome: Outcome) -> Path:
    threat = next(each for each in threats if each.eps == outcome.setting.eps)
    return audio.audio_file(_folder(audit, threat), outcome.key)
