"""MP3 at a constant bit rate."""

from torch import nn

from asvadv.channels._codec import Codec, bit_rate

_RATES_AT_16_KHZ = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)


def build(kbits: str = "32") -> nn.Module:
    return Codec("libmp3lame", "mp3", bit_rate("mp3", kbits, _RATES_AT_16_KHZ)).channel()
