"""From the user's model and what lies in front of it, to the system that an audit attacks."""

from typing import Any

from torch import nn

from asvadv.audit.setup import Audit
from asvadv.channels.chain import Channel, Transform
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation.system import CascadeSystem, System, TandemSystem
from asvadv.evaluation.transforms import build_defense
from asvadv.loaders import LoadedModel
from asvadv.plugins import listed


def build_system(
    audit: Audit,
    loaded: LoadedModel,
    countermeasure: LoadedModel | None,
    channels: Any,
    defenses: Any,
    detector: Any,
) -> None:
    model, examples = loaded.model, audit.examples
    probe = examples.load(examples.examples[:1]).inputs["audio"]
    refuse_video(model)
    parts: dict[str, Any] = {}
    if listed(channels):
        parts["channel"] = channel = Channel(channels, probe)
        audit.facts["Channel"].append(f"The test audio goes through the channel {channel.name}")
        audit.warnings += channel.warnings
    front = [build_defense(each, probe) for each in listed(defenses)]
    beside = None if detector is None else build_defense(detector, probe)
    if names := [each.name for each in front] + ([f"{beside.name} detector"] if beside else []):
        parts |= {"defense": nn.Sequential(*front) if front else None, "detector": beside}
        parts |= {"defense_name": " + ".join(names)}
    description = loaded.description
    if isinstance(model, Cascade):
        if audit.task.reads != "asv" or names:
            raise AsvadvError("a cascade takes --task asv, and no further defence or detector")
        audit.system = CascadeSystem(model, loaded.name, **parts)
    elif countermeasure:
        refuse_video(countermeasure.model)
        if beside:
            raise AsvadvError("--task sasv takes no --detector")
        front_door = System(countermeasure.model, countermeasure.name, binary=True)
        audit.system = TandemSystem(model, loaded.name, front_door, **parts)
        description += f", behind the countermeasure {countermeasure.description}"
        audit.notes.append(countermeasure.notes)
    else:
        audit.system = System(model, loaded.name, binary=audit.task.binary, **parts)
    audit.notes.append(loaded.notes)
    audit.facts["Model"].append(description + f", with {audit.system.defense_name}" * bool(names))
    audit.warnings += [
        f"'{each.name}' has no gradient, so the attacks took the identity's (BPDA). That "
        "suits a transform that keeps the waveform, and not one that replaces its phase."
        for each in audit.system.modules()
        if isinstance(each, Transform) and each.bypassed
    ]


def refuse_video(model: Any) -> None:
    if getattr(model, "frame_rate", None) or getattr(model, "takes_video", False):
        raise AsvadvError("this model takes video: the VoxCeleb1 and BTAS recipes attack those")
