"""Attack-aware SpeechBrain ``Brain`` classes."""

from asvadv.brains.adversarial import AdversarialBrain
from asvadv.brains.checkpoints import AtomicCheckpointer

__all__ = ["AdversarialBrain", "AtomicCheckpointer"]
