"""Saving each countermeasure with each verifier, as cascades that need no experiment directory."""

import shlex
from collections.abc import Sequence
from itertools import product

from asvadv.data.crop_store import CropStore
from asvadv.defenses import Cascade, Thresholds
from asvadv.experiment.job import Job, job_settings
from asvadv.experiment.settings import Section
from asvadv.loaders.experiment import load_run
from asvadv.steps.evaluate.btas.gates import read_gates
from asvadv.steps.evaluate.verifiers import Impostors

__all__ = ["save_cascades"]


def save_cascades(job: Job, verifiers: Sequence[str]) -> None:
    """Save each countermeasure with its detector and each of the ``verifiers``, as a cascade.

    Each folder ``<countermeasure>+<verifier>`` holds the weights, and the thresholds of all three
    stages. ``asvadv verify`` and ``Cascade.load`` read it without the experiment directory.
    """
    squeezed, other = job.input("squeeze"), Impostors(job, 0, linked=True)
    squeezers = job_settings(squeezed).part("squeezers")
    face_size = CropStore.read(other.root / "faces").size
    loaded = [other.system(name) for name in verifiers]
    for (system, gates), verifier in product(read_gates(squeezed).items(), loaded):
        trained = job.input(f"train/{system}")
        limits = gates.detector, gates.countermeasure, verifier.threshold, gates.detector_by_frr
        modules = verifier.model.cpu(), load_run(trained), squeezers.build()
        encoder = job_settings(other.root / "train" / verifier.name).part("encoder")
        countermeasure = Section("countermeasure", job_settings(trained).node["model"])
        folder = job.folder / f"{system}+{verifier.name}"
        cascade = Cascade(*modules, Thresholds(*limits), face_size)
        cascade.save(
            folder, "".join(section.text() for section in (encoder, countermeasure, squeezers))
        )
    job.say(f"try: asvadv verify --system {shlex.quote(str(folder))} ENROL TEST")
