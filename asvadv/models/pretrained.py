"""Loading a model that was published in SpeechBrain's layout."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError, first_line

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def load_pretrained(source: str | None, needed: Sequence[str]) -> Any:
    """The hparams of a folder or hub id, with the weights loaded into their modules."""
    from speechbrain.inference.interfaces import Pretrained  # slow to import

    if not source:
        raise AsvadvError("no pretrained model is named: give a folder or a hub id")
    source = str(source)
    if Path(source).is_dir():
        if not Path(source, "hyperparams.yaml").is_file():
            raise AsvadvError(f"{source}: has no hyperparams.yaml")
    elif not _HUB_ID.fullmatch(source):
        raise AsvadvError(f"{source}: is neither a folder nor a hub id such as 'owner/model'")
    try:
        loaded = Pretrained.from_hparams(source, run_opts={"device": "cpu"}, freeze_params=False)
    except Exception as error:  # the hub, YAML and torch raise many kinds
        raise AsvadvError(f"{source}: cannot be loaded: {first_line(error)}") from error
    if missing := [name for name in ("pretrainer", *needed) if not hasattr(loaded.hparams, name)]:
        raise AsvadvError(f"{source}: its hyperparams.yaml has no '{missing[0]}'")
    return loaded.hparams
