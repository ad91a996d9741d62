"""Networks for speaker identification, speaker verification and spoofing countermeasures."""

from asvadv.models.aasist import AASIST
from asvadv.models.audio_visual import OPV, MultiView
from asvadv.models.campplus import CAMPlusPlus
from asvadv.models.excitation_net import ExcitationNet
from asvadv.models.face_resnet import FaceResNet
from asvadv.models.floored import Floored
from asvadv.models.lcnn import LCNN, LCNNFusion
from asvadv.models.local_attention import LocalAttention
from asvadv.models.mouth_cnn import MouthCNN
from asvadv.models.senet import SENet
from asvadv.models.shon_cnn import ShonCNN
from asvadv.models.speaker_cnn import SpeakerCNN
from asvadv.models.speaker_resnet import SpeakerResNet
from asvadv.models.spectrum_lstm import LSTMFusion, SpectrumLSTM
from asvadv.models.speechbrain_encoder import SpeechBrainEncoder
from asvadv.models.verifier import Verifier
from asvadv.models.vgg import VGG
from asvadv.models.wespeaker_resnet import WeSpeakerResNet
from asvadv.models.xvector import XVector

__all__ = [
    "AASIST",
    "LCNN",
    "OPV",
    "VGG",
    "CAMPlusPlus",
    "ExcitationNet",
    "FaceResNet",
    "Floored",
    "LCNNFusion",
    "LSTMFusion",
    "LocalAttention",
    "MouthCNN",
    "MultiView",
    "SENet",
    "ShonCNN",
    "SpeakerCNN",
    "SpeakerResNet",
    "SpectrumLSTM",
    "SpeechBrainEncoder",
    "Verifier",
    "WeSpeakerResNet",
    "XVector",
]
