"""The audit's ensemble in the recipes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import TypeVar

from tqdm import tqdm

from asvadv.corpora.sampling import spread
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.ensemble import Ensemble, Limit
from asvadv.evaluation.findings import Finding, findings
from asvadv.evaluation.targets import Sample, Target
from asvadv.evaluation.trust import attack_doubts
from asvadv.experiment.jobs import Job

# The YAML's ``ensemble``: counts by name, or null to leave it out.
Effort = Mapping[str, int] | None
_Item = TypeVar("_Item")
_PROBED_SAMPLES = 5


class Auditor:
    """Runs the ensemble for a job, and gathers its doubts."""

    def __init__(self, job: Job, effort: Effort) -> None:
        known = [field.name for field in fields(Ensemble)]
        for name in (effort or {}).keys() - known:
            raise AsvadvError(f"the ensemble has no setting '{name}'; {suggest(name, known)}")
        self.ensemble = None if effort is None else Ensemble(**effort)
        self.warnings: list[str] = []
        self._progress = job.options.progress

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
        target = target.probed(map(load, spread(items, _PROBED_SAMPLES)))
        samples = map(load, tqdm(items, leave=False, disable=not self._progress))
        found = findings(target, self.ensemble, samples, limits)
        doubts = attack_doubts(found)
        self.warnings += [f"{name}: {doubt.warning}" for doubt in doubts if doubt.warning]
        return found
