"""Checkpoints that are whole or absent."""

import shutil
from pathlib import Path
from typing import Any

from speechbrain.utils.checkpoints import Checkpoint, Checkpointer
from speechbrain.utils.distributed import ddp_barrier, if_main_process
from speechbrain.utils.epoch_loop import EpochCounterWithStopper

from asvadv.files import replacing

_STOPPERS = "early_stopping"


class AtomicCheckpointer(Checkpointer):
    """SpeechBrain's ``Checkpointer``, but a save that is interrupted is never loaded.

    The files are the same, so either class reads what the other wrote. Of an
    ``EpochCounterWithStopper``, SpeechBrain saves the epoch alone; this class keeps its best score
    and its patience too, in the checkpoint's ``meta``.

    Example
    -------
    >>> import torch
    >>> checkpointer = AtomicCheckpointer(getfixture("tmp_path"), {"model": torch.nn.Linear(1, 1)})
    >>> checkpointer.save_checkpoint(name="first").path.name
    'CKPT+first'
    """

    checkpoints_dir: Path

    def save_checkpoint(
        self, meta: dict[str, Any] | None = None, *args: Any, **kwargs: Any
    ) -> Checkpoint | None:
        meta = dict(meta or {})
        for name, counter in self._stoppers().items():
            meta[_STOPPERS] = meta.get(_STOPPERS, {}) | {name: _state_of(counter)}
        final = self.checkpoints_dir
        staging = final / ".saving"
        if if_main_process():
            shutil.rmtree(staging, ignore_errors=True)
        self.checkpoints_dir = staging
        try:
            saved = super().save_checkpoint(meta, *args, **kwargs)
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
            with replacing(path) as temporary:  # which syncs it, before an older one is deleted
                saved.path.rename(temporary)
            staging.rmdir()
            files = {name: path / file.name for name, file in saved.paramfiles.items()}
            saved = Checkpoint(path, saved.meta, files)
        ddp_barrier()
        return saved

    def load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().load_checkpoint(checkpoint)
        for name, counter in self._stoppers().items():
            # Where a checkpoint has no such state, the patience starts anew.
            if state := checkpoint.meta.get(_STOPPERS, {}).get(name):
                counter.best_limit, counter.best_score = state["best_epoch"], state["best_score"]
                counter.should_stop = state["should_stop"]

    def _stoppers(self) -> dict[str, EpochCounterWithStopper]:
        return {
            name: saved
            for name, saved in self.recoverables.items()
            if isinstance(saved, EpochCounterWithStopper)
        }


def _state_of(counter: EpochCounterWithStopper) -> dict[str, float]:
    return {
        "best_epoch": counter.best_limit,
        "best_score": float(counter.best_score),
        "should_stop": bool(counter.should_stop),
    }
