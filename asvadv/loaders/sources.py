"""What the loaders of published models ask of their source."""

import re
from collections.abc import Sequence

from asvadv.errors import AsvadvError, suggest

_SETTING = re.compile(r"(.+),(\w+)=([\w.-]*)", re.DOTALL)


def check_task(source: object, task: str | None, kind: str, *own: str) -> None:
    """Refuse a built-in task that is not the model's. A user's own task may take any model."""
    if task in ("sid", "cm", "asv") and task not in own:
        raise AsvadvError(f"{source}: is {kind}, for --task {' or '.join(own)}, not {task}")


def split_settings(source: str, known: Sequence[str]) -> tuple[str, dict[str, str]]:
    """``PATH,KEY=VALUE,...`` as the path and its settings."""
    settings = {}
    while found := _SETTING.fullmatch(source):
        source, key, value = found.groups()
        if key not in known:
            raise AsvadvError(f"{source}: has no setting '{key}'; {suggest(key, known)}")
        settings[key] = value
    return source, settings


def path_of(source: str) -> str:
    """Without its settings."""
    while found := _SETTING.fullmatch(source):
        source = found[1]
    return source
