"""Saving each countermeasure with each verifier, as cascades that need no experiment directory."""

import shlex
from collections.abc import Sequence
from itertools import product

from asvadv.data.crop_store import CropStore
from asvadv.defenses import Cascade, Thresholds
from asvadv.experiment.job import Job, job_settings
from asvadv.experiment.settings import Section
from asvadv.steps.btas_training import load_run
from asvadv.steps.squeezing import read_gates
from asvadv.steps.verifiers import Verifiers

__all__ = ["save_cascades"]


def save_cascades(job: Job, verifiers: Sequence[str]) -> None:
    """Write the folder ``<countermeasure>+<verifier>`` for each pair."""
    squeezed, other = job.input("squeeze"), Verifiers(job)
    squeezers = job_settings(squeezed).part("squeezers")
    face_size = CropStore.read(other.root / "faces").size
    judges = [other.judge(name, "dev") for name in verifiers]
    for (system, gates), judge in product(read_gates(squeezed).items(), judges):
        trained = job.input(f"train/{system}")
        limits = gates.detector, gates.countermeasure, judge.threshold, gates.detector_by_frr
        modules = judge.verifier.encoder.cpu(), load_run(trained), squeezers.build()
        architecture = (
            job_settings(other.root / "train" / judge.name).part("encoder"),
            Section("countermeasure", job_settings(trained).node["model"]),
            squeezers,
        )
        folder = job.folder / f"{system}+{judge.name}"
        cascade = Cascade(*modules, Thresholds(*limits), face_size)
        cascade.save(folder, "".join(section.text() for section in architecture))
    job.say(f"try: asvadv verify --system {shlex.quote(str(folder))} ENROL TEST")
