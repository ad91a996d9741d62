"""The verifiers and pairs of a VoxCeleb1 experiment directory, for the BTAS recipe."""

from pathlib import Path

from asvadv.corpora.pairs import Sets, read_pairs
from asvadv.data.excerpts import Clips
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.impersonation import Judge
from asvadv.experiment.job import Job
from asvadv.report.results import Results
from asvadv.steps.audio_visual import load_judge, systems_of_pairs
from asvadv.steps.runtime import choose_device


class Verifiers:
    """What the link ``verifiers`` in the experiment directory leads to."""

    def __init__(self, job: Job) -> None:
        self.root: Path = job.options.exp_dir / "verifiers"
        self._pairs = job.foreign_input(self.root, "pairs")
        self._device = choose_device(job)
        self.about = Results.read(self.root / "data")

    def judge(self, system: str, part: str) -> Judge:
        known = systems_of_pairs(self._pairs)
        if system not in known:
            raise AsvadvError(
                f"{self.root.resolve()}: has no verifier '{system}'; {suggest(system, known)}"
            )
        return load_judge(self.root, system, part, self._device)

    def clips(self, part: str) -> Clips:
        return Clips.read(self.root / "faces", part)

    def pairs(self, part: str) -> Sets:
        return read_pairs(self._pairs, part)
