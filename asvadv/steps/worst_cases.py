"""The audit's ensemble in the recipes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar

from asvadv.corpora.sampling import spread
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.ensemble import Ensemble, Limit
from asvadv.evaluation.findings import Finding, findings
from asvadv.evaluation.targets import PROBED_SAMPLES, Sample, Target
from asvadv.evaluation.trust import attack_doubts

# The YAML's ``ensemble``: counts by name, or null to leave it out.
Effort = Mapping[str, int] | None
_Item = TypeVar("_Item")


class Auditor:
    """Runs the ensemble for a job. ``notes`` are what ``doubts`` needs; JSON can hold them."""

    def __init__(self, effort: Effort) -> None:
        known = [field.name for field in fields(Ensemble)]
        for name in (effort or {}).keys() - known:
            raise AsvadvError(f"the ensemble has no setting '{name}'; {suggest(name, known)}")
        self.ensemble = None if effort is None else Ensemble(**effort)
        self.notes: list[tuple[str, Finding]] = []

    def attack(
        self,
        name: str,
        target: Target,
        items: Sequence[_Item],
        load: Callable[[_Item], Sample],
        limits: Sequence[Limit],
    ) -> list[Finding]:
        """A finding for each item and budget; none, if the ensemble is left out."""
        if self.ensemble is None or not items:
            return []
        target = target.probed(map(load, spread(items, PROBED_SAMPLES)))
        found = findings(target, self.ensemble, map(load, items), limits)
        self.notes += [(name, each) for each in found]
        return found


def doubts(notes: Iterable[Sequence[Any]]) -> list[str]:
    """The warnings that the ``notes`` of all parts of a job call for."""
    by_name = defaultdict(list)
    for name, values in notes:
        by_name[name].append(Finding(*values))
    return [
        f"{name}: {doubt.warning}"
        for name, found in by_name.items()
        for doubt in attack_doubts(found)
        if doubt.warning
    ]
