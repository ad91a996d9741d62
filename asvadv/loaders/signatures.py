"""What a model's call takes, whether it is Python or TorchScript."""

import inspect
import re
from typing import Any, NamedTuple

from torch import nn

_BESIDE_AUDIO = re.compile(r"len|mask|rate|^sr$|^fs$|label|target")
_LIST = re.compile(r"\b(list|sequence|iterable|tuple)\b", re.IGNORECASE)


class Argument(NamedTuple):
    name: str
    annotation: str

    @property
    def is_list(self) -> bool:
        return bool(_LIST.search(self.annotation))


def required_arguments(model: Any) -> list[Argument]:
    """The positional ones that have no default; none where the signature is hidden."""
    function = getattr(model, "forward", model) if isinstance(model, nn.Module) else model
    if hasattr(schema := getattr(function, "schema", None), "arguments"):
        needed = (each for each in schema.arguments if not each.has_default_value())  # type: ignore[union-attr]
        return [Argument(each.name, str(each.type)) for each in needed if each.name != "self"]
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        Argument(each.name, str(each.annotation))
        for each in parameters
        if each.default is each.empty and each.kind < each.VAR_POSITIONAL
    ]


def takes_two_recordings(model: Any) -> bool:
    arguments = required_arguments(model)
    return len(arguments) == 2 and not _BESIDE_AUDIO.search(arguments[1].name.lower())
