"""An attack on video changes only the frames that the attacker's model sees."""

import numpy as np

from asvadv.data.video import frame_numbers
from asvadv.models.clips import BOUNDS
from asvadv.threats.batch import Inputs


def delivered(
    clip: Inputs, sent: Inputs, sent_rate: float | None, rate: float | None, held: bool = False
) -> Inputs:
    """What was sent, for a model of another frame rate. If ``held``, a change lasts to the next.

    The clean ``clip`` has all 25 frames a second, and ``sent`` those of the attacker's model.
    """
    if "video" not in sent or not (rate and sent_rate):
        return {name: values for name, values in sent.items() if name != "video"}
    clean = clip["video"]
    changed, wanted = (np.array(frame_numbers(clean.shape[1], each)) for each in (sent_rate, rate))
    latest = np.searchsorted(changed, wanted, "right") - 1
    change = (sent["video"] - clean[:, changed])[:, latest]
    change[:, (changed[latest] != wanted) & (not held)] = 0
    return {**sent, "video": (clean[:, wanted] + change).clamp(*BOUNDS["video"])}
