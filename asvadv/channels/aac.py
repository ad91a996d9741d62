"""AAC, as in a phone's voice message."""

from torch import nn

from asvadv.channels._codec import Codec, bit_rate


def build(kbits: str = "32") -> nn.Module:
    return Codec("aac", "mp4", bit_rate("aac", kbits, range(8, 97))).channel()
