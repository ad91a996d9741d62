import pytest
from speechbrain.utils.checkpoints import Checkpointer
from torch import nn

from asvadv.brains import AtomicCheckpointer


def test_a_save_that_fails_halfway_leaves_the_former_checkpoint_alone(tmp_path):
    checkpointer = AtomicCheckpointer(tmp_path, {"model": nn.Linear(1, 1)})
    for epoch in (1, 2):
        checkpointer.save_and_keep_only({"epoch": epoch})

    def disk_full(recoverable, path):
        raise OSError("No space left on device")

    checkpointer.add_recoverable("late", object(), custom_save_hook=disk_full)
    with pytest.raises(OSError, match="No space"):
        checkpointer.save_and_keep_only({"epoch": 3})
    [kept] = Checkpointer(tmp_path).list_checkpoints()
    assert kept.meta["epoch"] == 2 and kept.paramfiles["model"].exists()
