"""Opus, as in a voice call over the internet."""

from torch import nn

from asvadv.channels._codec import Codec, bit_rate


def build(kbits: str = "16") -> nn.Module:
    return Codec("libopus", "ogg", bit_rate("opus", kbits, range(6, 257))).channel()
