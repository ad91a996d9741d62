"""Channels: what the audio passes through between the attacker and the model."""
