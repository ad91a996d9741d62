"""Checkpoints that are whole or absent."""

import shutil
from pathlib import Path
from typing import Any

from speechbrain.utils.checkpoints import Checkpoint, Checkpointer
from speechbrain.utils.distributed import ddp_barrier, if_main_process


class AtomicCheckpointer(Checkpointer):
    """SpeechBrain's ``Checkpointer``, but a save that is interrupted is never loaded.

    The files are the same, so either class reads what the other wrote.

    Example
    -------
    >>> import torch
    >>> checkpointer = AtomicCheckpointer(getfixture("tmp_path"), {"model": torch.nn.Linear(1, 1)})
    >>> checkpointer.save_checkpoint(name="first").path.name
    'CKPT+first'
    """

    checkpoints_dir: Path

    def save_checkpoint(self, *args: Any, **kwargs: Any) -> Checkpoint | None:
        final = self.checkpoints_dir
        staging = final / ".saving"
        if if_main_process():
            shutil.rmtree(staging, ignore_errors=True)
        self.checkpoints_dir = staging
        try:
            saved = super().save_checkpoint(*args, **kwargs)
        except RuntimeError as error:  # as torch reports a write that failed
            if "inline_container" not in str(error) and "iostream" not in str(error):
                raise
            raise OSError(
                f"{final}: the checkpoint cannot be written; is the disk full?"
            ) from error
        finally:
            self.checkpoints_dir = final
        ddp_barrier()
        if saved is not None:
            path = final / saved.path.name
            while path.exists():  # two saves within a second get the same name
                path = path.with_name(path.name + "+")
            saved.path.rename(path)
            staging.rmdir()
            files = {name: path / file.name for name, file in saved.paramfiles.items()}
            saved = Checkpoint(path, saved.meta, files)
        ddp_barrier()
        return saved
