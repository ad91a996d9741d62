"""Attack-aware SpeechBrain ``Brain`` classes."""

from asvadv.brains.adversarial import AdversarialBrain
from asvadv.brains.checkpoints import AtomicCheckpointer
from asvadv.brains.muon import Muon

__all__ = ["AdversarialBrain", "AtomicCheckpointer", "Muon"]
