# Ramesh 2022, "Multimodal spoofing and adversarial examples countermeasure for speaker verification", chapters 4 and 6.
# These are the thesis's settings where it gives any. A preset, then --hparams, then a system's own keys are laid over them.

seed: 1986

# ---- Data
list_dir: null  # the folder of the lists, if they are not in the corpus
allow_missing: false  # go on when listed audio is absent
max_utterances: null  # in each set

# ---- Video
video_map: null  # by default videos.txt in the corpus; with neither, there is no video
shift_seconds: 0.5  # the search around each start that the voice detector proposes
min_correlation: 0.3  # below it, an utterance is unaligned
librispeech_root: null  # where stage 3 finds transcribed speech
pretrained_recognizer: null  # or a SpeechBrain folder or hub id, or transformers=facebook/wav2vec2-base-960h
most_difference: 0.5  # between two transcripts that agree: edits over letters
recognizer_epochs: 20
crop_size: 160  # pixels

# ---- Countermeasures; each is called with no arguments, and gives two logits, bona fide second
seconds: 1.0
lcnn: !name:asvadv.models.LCNN {seconds: !ref <seconds>}
lstm: !name:asvadv.models.SpectrumLSTM {seconds: !ref <seconds>}
mouth_cnn: !name:asvadv.models.MouthCNN {size: !ref <crop_size>}
lcnn_fusion: !name:asvadv.models.LCNNFusion {audio: !ref <lcnn>, video: !ref <mouth_cnn>}
lstm_fusion: !name:asvadv.models.LSTMFusion {audio: !ref <lstm>, video: !ref <mouth_cnn>, window: 2}
model: null

systems:
  lcnn: {model: !ref <lcnn>}
  lstm: {model: !ref <lstm>}
  lcnn_fusion: {model: !ref <lcnn_fusion>}
  lstm_fusion: {model: !ref <lstm_fusion>}

# ---- Training
runs: 3  # of each system, with other seeds
epochs: 20
examples_per_epoch: null  # as many as there are utterances, half of them genuine
batch_size: 64
lr: 0.0003
optimizer: !name:torch.optim.Adam
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.StepLR  # stepped after each epoch
  step_size: 5
  gamma: 0.5
synchrony_weight: 0.0  # past the thesis: teaches lstm_fusion to attend to the frame that matches the sound
max_grad_norm: 5.0
precision: fp32  # or bf16, or fp16 on a GPU
adversary: null  # an attack, for adversarial training
training_loss: null  # in place of the weighted sum of the clean and adversarial losses: FILE.py:FUNCTION
test_batch_size: 32

# ---- The malicious-sample detector. Budgets are L-inf: audio has full scale 1, and video runs from 0 to 1.
squeezers:
  audio: !new:asvadv.defenses.MedianFilter {size: 3}  # samples
  video: !new:asvadv.defenses.MedianFilter {size: [1, 1, 3, 3]}  # within each frame and colour
fprs: [0.05, 0.01]  # the detector's false-positive rates, for thresholds beside the equal-error one
false_rejections: !ref <fprs>  # its first name
fpr: null  # for stage 12: one of fprs, or null for the equal-error threshold
mifgsm: !new:asvadv.attacks.MIFGSM {eps: 0, steps: 10, momentum: 0.6}  # at each of eps
eps: [0.1, 0.025, 0.005]
ensemble: {steps: 100, restarts: 1, rivals: 3, queries: 1000, draws: 8}  # the attack suite of asvadv audit; null leaves it out
channel: null  # in stage 12, between attacker and model: opus=16, g711, room and more (docs/threats.md), or a list of them
threat: null  # in place of the L-inf ball: masked=-20, universal and more (docs/threats.md), or your own
max_genuine: 1000  # of each corpus, in dev and in test

# ---- The steps that run.sh calls
corpus: !name:asvadv.steps.prepare.btas.ask_for_corpus

data: !name:asvadv.steps.prepare.btas.prepare
  list_dir: !ref <list_dir>
  allow_missing: !ref <allow_missing>
  max_utterances: !ref <max_utterances>
  min_seconds: 0.1

align: !name:asvadv.steps.video.aligning.align
  video_map: !ref <video_map>
  shift_seconds: !ref <shift_seconds>
  min_correlation: !ref <min_correlation>

recognizer: !name:asvadv.steps.train.recognizer.train_recognizer
  root: !ref <librispeech_root>
  network: !name:asvadv.models.recognizers.CTCNetwork {channels: 256, blocks: 8}
  n_tokens: 48
  max_utterances: null
  max_seconds: 17.0
  optimizer: !name:asvadv.brains.Muon {lr: 0.003, weight_decay: 0.05}
  lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
    T_max: !ref <recognizer_epochs>
  epochs: !ref <recognizer_epochs>
  batch_size: 8
  max_grad_norm: 5.0
  seed: !ref <seed>

transcripts: !name:asvadv.steps.video.aligning.check_transcripts
  source: !ref <pretrained_recognizer>
  most_difference: !ref <most_difference>
  trial_utterances: 100  # on which the recogniser itself is tried

mouths: !name:asvadv.steps.video.btas_mouths.crop_mouths
  size: !ref <crop_size>
  seed: !ref <seed>

train: !name:asvadv.steps.train.btas.train_countermeasures
  model: !ref <model>
  seconds: !ref <seconds>
  synchrony_weight: !ref <synchrony_weight>
  optimizer: !ref <optimizer>
  lr_scheduler: !ref <lr_scheduler>
  epochs: !ref <epochs>
  examples_per_epoch: !ref <examples_per_epoch>
  batch_size: !ref <batch_size>
  precision: !ref <precision>
  max_grad_norm: !ref <max_grad_norm>
  runs: !ref <runs>
  seed: !ref <seed>
  adversary: !ref <adversary>
  training_loss: !ref <training_loss>

score: !name:asvadv.steps.evaluate.btas.scoring.score_countermeasures
  batch_size: !ref <test_batch_size>
  inspected: 200  # utterances, for gradients and attention
  seed: !ref <seed>

timing: !name:asvadv.steps.evaluate.btas.scoring.time_countermeasures
  batch_size: !ref <test_batch_size>
  utterances: 160
  repeats: 3

squeeze: !name:asvadv.steps.evaluate.btas.squeezing.detect_malicious
  squeezers: !ref <squeezers>
  seen: [xvector, mv]
  seen_attack: !new:asvadv.attacks.PGD {eps: 0.025, steps: 10, relative_step: 0.1}
  transfers: [[mv, opv], [opv, mv], [opv, opv]]  # source and target; the last is past the thesis
  attack: !ref <mifgsm>
  eps: !ref <eps>
  modalities: [both, video]  # the thesis measures both, and suspects that video alone gets past
  false_rejections: !ref <false_rejections>
  max_genuine: !ref <max_genuine>
  seed: !ref <seed>

cascades: !name:asvadv.steps.evaluate.btas.cascades.save_cascades
  verifiers: [opv, mv, xvector]

# Past the thesis: an attack that must pass detector, countermeasure and verifier together.
joint: !name:asvadv.steps.evaluate.btas.joint_attack.attack_cascade
  verifier: opv
  frr: !ref <fpr>
  unaware: !ref <mifgsm>
  eps: !ref <eps>
  ensemble: !ref <ensemble>
  max_set_size: 100  # of the pairs in each set
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

# Past the thesis: feature squeezing against attacks on the countermeasure itself, which need no verifier.
attack_spoofs: !name:asvadv.steps.evaluate.btas.attacked_spoofs.attack_spoofs
  squeezers: !ref <squeezers>
  fpr: 0.05
  attack: !ref <mifgsm>
  aware: !new:asvadv.attacks.APGD {eps: 0, steps: 30, stop_when_fooled: true}
  eps: !ref <eps>
  ensemble: !ref <ensemble>
  max_spoofs: 200
  max_genuine: !ref <max_genuine>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>

report: !name:asvadv.steps.reporting.write_report
  title: Audio-visual countermeasures, and the malicious-sample detector
  sections:
    - step: [align, transcripts, mouths]
      title: Genuine utterances that are found in their video, and whose transcripts then agree (%)
      systems: [alignment]
      rows: {metric: [aligned_pct, transcripts_agree_pct]}
    - step: score
      title: Table 4.3. EER (%), mean and deviation over the runs
      note: >-
        Training takes matched video. With mismatched video, each spoof shows another sentence of the speaker whom it
        claims to be. The paper's results are Ramesh 2022's, on BTAS 2016.
      rows: {metric: eer_pct}
      headline: true
      paper:
        lcnn: {none: 2.16}
        lstm: {none: 0.93}
        lcnn_fusion: {none: 2.15}
        lstm_fusion: {none: 1.14}
    - step: timing
      title: Table 4.4. Milliseconds for each query
      rows: {}
      paper: {lcnn: {none: 0.5}, lstm: {none: 2.0}, lcnn_fusion: {none: 0.6}, lstm_fusion: {none: 4.0}}
    - step: score
      title: Each modality's share of the score's gradient (%)
      note: Of its L1 norm, with audio at full scale 1 and video from 0 to 1. The thesis finds under 1 % for video.
      rows: {metric: gradient_share_pct}
    - step: score
      title: Attention (%) by video frame, counted from the sound
      rows: {metric: attention_pct}
    - step: squeeze
      title: Table 6.1. Of the attacks from mv that opv accepts, those that the countermeasure passes too (%)
      note: >-
        MI-FGSM on audio and video, by an attacker who does not know the countermeasure. Mean and deviation over
        the sets of pairs. squeezing has the equal-error threshold, and squeezing_frr0.05 the one that flags
        5 % of genuine development utterances. A budget at which the verifier accepted no attack is left out.
      rows: {metric: bypass_pct, condition: "mv to opv, both"}
      paper:
        lstm: {mifgsm10@0.1: 75.33, mifgsm10@0.025: 94.43, mifgsm10@0.005: 98.15}
        lstm + squeezing: {mifgsm10@0.1: 2.02, mifgsm10@0.025: 25.11, mifgsm10@0.005: 54.24}
        lcnn: {mifgsm10@0.1: 51.0, mifgsm10@0.025: 76.07, mifgsm10@0.005: 91.75}
        lcnn + squeezing: {mifgsm10@0.1: 2.97, mifgsm10@0.025: 20.28, mifgsm10@0.005: 67.85}
        lstm_fusion: {mifgsm10@0.1: 78.77, mifgsm10@0.025: 96.09, mifgsm10@0.005: 97.67}
        lstm_fusion + squeezing: {mifgsm10@0.1: 0.39, mifgsm10@0.025: 16.04, mifgsm10@0.005: 42.93}
        lcnn_fusion: {mifgsm10@0.1: 99.27, mifgsm10@0.025: 97.58, mifgsm10@0.005: 97.04}
        lcnn_fusion + squeezing: {mifgsm10@0.1: 18.45, mifgsm10@0.025: 19.98, mifgsm10@0.005: 66.57}
    - step: squeeze
      title: Table 6.2. The same from opv to mv
      rows: {metric: bypass_pct, condition: "opv to mv, both"}
      paper:
        lstm: {mifgsm10@0.1: 68.84, mifgsm10@0.025: 95.18, mifgsm10@0.005: 100.0}
        lstm + squeezing: {mifgsm10@0.1: 3.57, mifgsm10@0.025: 30.97, mifgsm10@0.005: 60.87}
        lcnn: {mifgsm10@0.1: 68.39, mifgsm10@0.025: 88.38, mifgsm10@0.005: 96.22}
        lcnn + squeezing: {mifgsm10@0.1: 4.17, mifgsm10@0.025: 35.95, mifgsm10@0.005: 71.74}
        lstm_fusion: {mifgsm10@0.1: 71.62, mifgsm10@0.025: 95.31, mifgsm10@0.005: 100.0}
        lstm_fusion + squeezing: {mifgsm10@0.1: 0.76, mifgsm10@0.025: 20.58, mifgsm10@0.005: 47.01}
        lcnn_fusion: {mifgsm10@0.1: 100.0, mifgsm10@0.025: 99.63, mifgsm10@0.005: 98.7}
        lcnn_fusion + squeezing: {mifgsm10@0.1: 50.93, mifgsm10@0.025: 35.56, mifgsm10@0.005: 72.42}
    - step: squeeze
      title: The same for white-box attacks on opv
      rows: {metric: bypass_pct, condition: "opv to opv, both"}
    - step: squeeze
      title: The same for white-box attacks on opv's video alone
      rows: {metric: bypass_pct, condition: "opv to opv, video"}
    - step: squeeze
      rows: {metric: bypass_pct}
    - step: squeeze
      title: Table 6.3. Genuine test utterances that pass (%)
      rows: {metric: genuine_accepted_pct}
      paper:
        lstm: {BTAS: 99.5, VoxCeleb1: 98.5}
        lstm + squeezing: {BTAS: 61.2, VoxCeleb1: 75.1}
        lcnn: {BTAS: 98.1, VoxCeleb1: 90}
        lcnn + squeezing: {BTAS: 84.4, VoxCeleb1: 63.2}
        lstm_fusion: {BTAS: 99.4, VoxCeleb1: 98.5}
        lstm_fusion + squeezing: {BTAS: 65, VoxCeleb1: 67.8}
        lcnn_fusion: {BTAS: 99.3, VoxCeleb1: 97.1}
        lcnn_fusion + squeezing: {BTAS: 78, VoxCeleb1: 61}
    - step: joint
      title: Impostors who pass the whole cascade (%)
      note: >-
        Of all the attacked pairs. mifgsm10 is white-box on the verifier, and knows nothing of the other two
        stages. worst_case adds the attack suite of asvadv audit, which goes through all three.
      rows: {}
      headline: true
    - step: attack_spoofs
      title: Spoofs that pass (%) when the countermeasure itself is attacked
      note: >-
        mifgsm10 changes the audio and any video, and does not know the detector. apgd30_aware does, and so
        does the attack suite of asvadv audit, which worst_case adds for a system that has an ensemble. The thresholds are from development data.
      rows: {metric: bypass_pct}
    - step: attack_spoofs
      title: Genuine clips that pass at those thresholds (%)
      rows: {metric: genuine_accepted_pct}
