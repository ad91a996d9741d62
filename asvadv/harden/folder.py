"""The folder of a hardening: its record, ``hardened.json``, and the files beside that."""

import shutil
from pathlib import Path
from typing import Any

import torch
from torch import nn

from asvadv.errors import AsvadvError
from asvadv.files import read_json, replacing, write_json
from asvadv.harden.processes import is_first, wait_for_all
from asvadv.harden.splitting import Sets
from asvadv.loaders.hardened import FORMAT, WEIGHTS_FILE
from asvadv.loaders.recognizing import HARDENED_FILE

CHECKPOINTS = "save"


def open_folder(out: Path, record: dict[str, Any], sets: Sets) -> dict[str, Any]:
    """The record of an earlier run, if that had the same ``settings``; or else this one."""
    stored = read_record(out) if (out / HARDENED_FILE).exists() else None
    strangers = sorted(each for each in out.iterdir() if not each.name.startswith("."))
    wait_for_all()
    if stored is None and strangers:
        raise AsvadvError(
            f"{strangers[0]}: is there, and harden did not make it; use another --out"
        )
    if stored is not None:
        earlier = stored.get("settings", {})
        if other := [key for key, now in record["settings"].items() if earlier.get(key) != now]:
            raise AsvadvError(
                f"{out}: holds a hardening that differs in {', '.join(other)}; use another --out"
            )
        record = stored | record  # the source may have moved
    if is_first():
        write_json(out / HARDENED_FILE, record)
        for name in "train", "dev", "test":
            if data := getattr(sets, name):
                data.write(out / "data" / name)
    return record


def read_record(out: Path) -> dict[str, Any]:
    return read_json(out / HARDENED_FILE, FORMAT)


def save_trained(out: Path, record: dict[str, Any], model: nn.Module) -> None:
    """The record comes after the weights, and the checkpoints go last."""
    with replacing(out / WEIGHTS_FILE) as temporary:
        torch.save(model.state_dict(), temporary)
    write_json(out / HARDENED_FILE, record | {"trained": True})
    shutil.rmtree(out / CHECKPOINTS)
