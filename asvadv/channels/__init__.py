"""Channels: what the audio passes through between the attacker and the model."""

from asvadv.channels.chain import Channel

__all__ = ["Channel"]
