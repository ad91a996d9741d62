"""The paths under which the first release had its steps, and where those are now."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_IN_STEPS = {
    "asvspoof2019": "prepare.asvspoof2019",
    "btas": "prepare.btas",
    "features": "prepare.features",
    "librispeech": "prepare.librispeech",
    "voxceleb": "prepare.voxceleb",
    "aligning": "video.aligning",
    "btas_mouths": "video.btas_mouths",
    "voxceleb_faces": "video.voxceleb_faces",
    "btas_training": "train.btas",
    "countermeasure_training": "train.countermeasure",
    "encoder_training": "train.encoder",
    "recognizer_training": "train.recognizer",
    "training": "train.classifier",
    "vocoder_training": "train.vocoder",
    "attacking": "evaluate.identification",
    "countermeasure_attacks": "evaluate.countermeasure",
    "verification": "evaluate.verification",
    "detection": "evaluate.detection",
    "audio_visual": "evaluate.audio_visual",
    "btas_scoring": "evaluate.btas.scoring",
    "cascades": "evaluate.btas.cascades",
    "joint_attack": "evaluate.btas.joint_attack",
    "squeezing": "evaluate.btas.squeezing",
}
MOVED = {f"asvadv.steps.{old}": f"asvadv.steps.{new}" for old, new in _IN_STEPS.items()}
_FIRST_NAMES = {new: old for old, new in MOVED.items()}
# What the shipped YAML now calls in place of a function that does less, and gives the same.
_FIRST_CALLS = {"asvadv.steps.pretrained.encoder": "asvadv.models.SpeechBrainEncoder.load"}


def first_name(tag: str) -> str:
    """A YAML tag with a step's first path, so that a move outdates no finished job."""
    kind, colon, path = tag.partition(":")
    module, dot, function = _FIRST_CALLS.get(path, path).rpartition(".")
    return f"{kind}{colon}{_FIRST_NAMES.get(module, module)}{dot}{function}"


class MovedModules(MetaPathFinder, Loader):
    """Makes an old path import the very module that has taken its place."""

    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
