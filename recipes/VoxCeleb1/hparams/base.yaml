# Wu 2022, "Adversarial sample detection for speaker verification by neural vocoders", and Ramesh 2022, chapter 5.
# These are the papers' settings. A preset, then --hparams, then a system's and a detector's own keys are laid over them.

seed: 1986

# ---- Data
trial_list: null  # a name in the corpus, or a path; by default veri_test.txt, else veri_test2.txt, else trials are drawn
extra_train_root: null  # more training speakers, such as VoxCeleb2's
speaker_depth: null  # 1 for ROOT/<speaker>, 2 for ROOT/<anything>/<speaker>; by default it is found
held_out_speakers: 40  # for development, and for the test if no list names its speakers; a fifth of all at most
trials_per_utterance: 8  # where trials are drawn
allow_missing: false  # go on when audio that the trial list names is absent
max_train_speakers: null
max_speaker_utterances: null
max_test_utterances: null  # as the test side of a trial, in dev and in test
max_test_seconds: null
video_root: null  # the videos or clips, if they are not in the corpus
face_size: 160  # pixels

# ---- Encoders; each is called with no arguments, and maps (batch, samples) to embeddings
encoder: !name:asvadv.models.SpeakerResNet
xvector: !name:asvadv.models.XVector
shon_cnn: !name:asvadv.models.ShonCNN
face_resnet: !name:asvadv.models.FaceResNet
opv: !name:asvadv.models.OPV {voice: !ref <shon_cnn>, face: !ref <face_resnet>, frame_rate: 1}
mv_voice: !name:asvadv.models.SpeakerResNet
mv: !name:asvadv.models.MultiView {voice: !ref <mv_voice>, face: !ref <face_resnet>, frame_rate: 2}
pretrained_source: speechbrain/spkrec-ecapa-voxceleb  # anything that asvadv audit --model takes, as campplus=FILE
hardened_source: null  # a folder that asvadv harden wrote

# ---- Past the papers: the system robust (docs/hardening.md)
train_eps_lsb: 20
floor_eps_lsb: !ref 2 * <train_eps_lsb>
robust_network: !name:asvadv.models.SpeakerResNet
robust_encoder: !name:asvadv.models.Floored
  model: !ref <robust_network>
  eps: !ref <floor_eps_lsb> / 32768
  level: 0.05  # the RMS to which each utterance is scaled
few_steps: !new:asvadv.attacks.PGD
  eps: !ref <train_eps_lsb> / 32768
  steps: 2
  relative_step: 1.25
  bounds: [-1.0, 1.0]

systems:
  standard: {}
  robust:
    encoder: !ref <robust_encoder>
    adversary: !ref <few_steps>
    training_loss: pairing=30
    train: {clean_epochs: 8}
  xvector: {encoder: !ref <xvector>}
  shon_cnn: {encoder: !ref <shon_cnn>}
  opv: {encoder: !ref <opv>, speeds: [1.0]}
  mv: {encoder: !ref <mv>, speeds: [1.0]}
  ecapa:
    encoder: !name:asvadv.models.SpeechBrainEncoder
      compute_features: !new:speechbrain.lobes.features.Fbank {n_mels: 80}
      mean_var_norm: !new:speechbrain.processing.features.InputNormalization {norm_type: sentence, std_norm: false}
      embedding_model: !new:speechbrain.lobes.models.ECAPA_TDNN.ECAPA_TDNN {input_size: 80}
  pretrained:
    encoder: !name:asvadv.steps.pretrained.encoder {source: !ref <pretrained_source>}
    epochs: 0
  hardened:
    encoder: !name:asvadv.steps.pretrained.encoder {source: !ref <hardened_source>}
    epochs: 0

# ---- Training the encoder
epochs: 50
crops_per_epoch: null  # one for each utterance
crop_seconds: 2.0
speeds: [1.0]  # each further speed makes a further speaker of every voice
batch_size: 128
loss: !new:speechbrain.nnet.losses.LogSoftmaxWrapper
  loss_fn: !new:speechbrain.nnet.losses.AngularMargin {margin: 0.1, scale: 30}  # AM-softmax
lr: 0.002
optimizer: !name:torch.optim.Adam
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.StepLR  # stepped after each epoch
  step_size: 10
  gamma: 0.1
max_grad_norm: 5.0
precision: fp32  # or bf16, or fp16 on a GPU; an attack has a precision of its own
adversary: null  # an attack, for adversarial training
training_loss: null  # in place of the weighted sum of the clean and adversarial losses: FILE.py:FUNCTION

# ---- Threat model: L-inf on the test side's waveform
eps_lsb: [5, 10, 15, 20]  # in steps of 16-bit audio: 20 is 20/32768 of full scale
evade_eps_lsb: [5, 20]  # the same for stage 7, which costs far more
bim: !new:asvadv.attacks.BIM
  eps: 0  # each of eps_lsb in turn
  steps: 5
  objective: !new:asvadv.attacks.TrialScore
  bounds: [-1.0, 0.999969482421875]  # 32767 / 32768
ensemble: {steps: 100, restarts: 1, rivals: 3, queries: 1000, draws: 8}  # the attack suite of asvadv audit; null leaves it out
channel: null  # between attacker and model: opus=16, g711, room and more (docs/threats.md), or a list of them
threat: null  # in place of the L-inf ball: masked=-20, universal and more (docs/threats.md), or your own
max_attacked_trials: null
test_batch_size: 8  # trials of one test utterance

# ---- Detectors. One with no transform takes the vocoder that stage 5 trains under its name.
fprs: [0.05, 0.01, 0.005, 0.001]  # false-positive rates; for a table of another, add a section to the report
rates: !ref <fprs>  # its first name
gl_iterations: 100
vocoder_epochs: 1000
vocoder_l_root: null  # the other corpus: a folder of speakers
pwg_checkpoint: null  # in the public layout of ParallelWaveGAN
hifigan_source: speechbrain/tts-hifigan-libritts-16kHz  # SpeechBrain's folder or hub id, or a folder in the authors' layout
hifigan_sample_rate: 16000  # of SpeechBrain's; the authors' config.json gives its own
transform: null
detectors:
  vocoder: {transform: null}
  vocoder_l:
    transform: null
    train_vocoder: {other_corpus: true, other_corpus_root: !ref <vocoder_l_root>}
  gl_lin:
    transform: !new:asvadv.defenses.GriffinLim {iterations: !ref <gl_iterations>}
  gl_mel:
    transform: !new:asvadv.defenses.GriffinLim {iterations: !ref <gl_iterations>, n_mels: 80}
  gl_coarse:  # past the paper: too few iterations, on too long a window, to rebuild a perturbation
    transform: !new:asvadv.defenses.GriffinLim {iterations: 8, power: 1.0, n_fft: 1600, hop_samples: 400}
  gaussian:
    transform: !new:asvadv.defenses.GaussianFilter {sigma: 1.0}  # in samples
  pwg:
    transform: !apply:asvadv.defenses.ParallelWaveGAN.load {path: !ref <pwg_checkpoint>}
  hifigan:
    transform: !apply:asvadv.defenses.HifiGan.load {source: !ref <hifigan_source>, sample_rate: !ref <hifigan_sample_rate>}

# ---- The steps that run.sh calls
corpus: !name:asvadv.steps.prepare.voxceleb.ask_for_corpus

data: !name:asvadv.steps.prepare.voxceleb.prepare
  trial_list: !ref <trial_list>
  extra_train_root: !ref <extra_train_root>
  speaker_depth: !ref <speaker_depth>
  held_out_speakers: !ref <held_out_speakers>
  trials_per_utterance: !ref <trials_per_utterance>
  allow_missing: !ref <allow_missing>
  max_train_speakers: !ref <max_train_speakers>
  max_speaker_utterances: !ref <max_speaker_utterances>
  max_test_utterances: !ref <max_test_utterances>
  max_test_seconds: !ref <max_test_seconds>
  min_seconds: 0.25  # the least that the encoders take
  seed: !ref <seed>

train: !name:asvadv.steps.train.encoder.train_encoder
  encoder: !ref <encoder>
  loss: !ref <loss>
  optimizer: !ref <optimizer>
  lr_scheduler: !ref <lr_scheduler>
  epochs: !ref <epochs>
  crops_per_epoch: !ref <crops_per_epoch>
  crop_seconds: !ref <crop_seconds>
  speeds: !ref <speeds>
  batch_size: !ref <batch_size>
  precision: !ref <precision>
  max_grad_norm: !ref <max_grad_norm>
  seed: !ref <seed>
  adversary: !ref <adversary>
  training_loss: !ref <training_loss>

score: !name:asvadv.steps.evaluate.verification.score_trials
  p_target: 0.05

attack: !name:asvadv.steps.evaluate.verification.attack_trials
  attack: !ref <bim>
  eps_lsb: !ref <eps_lsb>
  ensemble: !ref <ensemble>
  max_trials: !ref <max_attacked_trials>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

train_vocoder: !name:asvadv.steps.train.vocoder.train_vocoder
  vocoder: !name:asvadv.defenses.ParallelWaveGAN
    generator_params: {layers: 30, stacks: 3, residual_channels: 64, gate_channels: 128, skip_channels: 64}
  discriminator: !name:asvadv.models.parallel_wavegan.WaveDiscriminator {layers: 10, conv_channels: 64}
  other_corpus: false
  other_corpus_root: null
  optimizer: !name:torch.optim.RAdam {lr: 0.0001, eps: 1.0e-6}  # the discriminator takes half the rate
  lr_scheduler: !name:torch.optim.lr_scheduler.StepLR {step_size: 200, gamma: 0.5}
  epochs: !ref <vocoder_epochs>
  steps_per_epoch: 1000
  stft_only_epochs: 100
  gan_weight: 4.0
  crop_seconds: 1.25
  batch_size: 8
  max_grad_norm: 10.0
  seed: !ref <seed>

detect: !name:asvadv.steps.evaluate.detection.detect
  transform: !ref <transform>
  rates: !ref <rates>
  attack: !ref <bim>
  eps_lsb: !ref <eps_lsb>
  max_trials: !ref <max_attacked_trials>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

# Past the paper: the adaptive attack, which knows the detector, and stops as soon as it has got past it.
evade: !name:asvadv.steps.evaluate.detection.evade
  transform: !ref <transform>
  fpr: 0.05
  unaware: !ref <bim>
  aware: !new:asvadv.attacks.BIM
    eps: 0  # each of eps_lsb in turn
    steps: 40
    step_size: 0.000030517578125  # 1 / 32768
    bounds: [-1.0, 0.999969482421875]
  penalty: 1.0
  safety: 0.7  # of the detector's threshold
  draws: 1  # of a random transform in each step
  ensemble: !ref <ensemble>
  eps_lsb: !ref <evade_eps_lsb>
  max_trials: 2000
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

videos: !name:asvadv.steps.video.voxceleb_faces.synthesize_videos
  seed: !ref <seed>

faces: !name:asvadv.steps.video.voxceleb_faces.crop_faces
  video_root: !ref <video_root>
  track_height: 360  # of the picture whose pixels the face tracks count
  size: !ref <face_size>

score_av: !name:asvadv.steps.evaluate.audio_visual.score_clips
  noise_snr_db: 0.0
  seed: !ref <seed>

pairs: !name:asvadv.steps.evaluate.audio_visual.choose_pairs
  sets: 4
  set_size: 1000
  seed: !ref <seed>

attack_av: !name:asvadv.steps.evaluate.audio_visual.attack_pairs
  attacks:  # each at each of eps; null leaves one out
    fgsm: !new:asvadv.attacks.FGSM {eps: 0}
    pgd10: !new:asvadv.attacks.PGD {eps: 0, steps: 10, relative_step: 0.1}
    pgd20: !new:asvadv.attacks.PGD {eps: 0, steps: 20, relative_step: 0.05}
    mifgsm10: !new:asvadv.attacks.MIFGSM {eps: 0, steps: 10, momentum: 0.6}
    mifgsm10_decay1: !new:asvadv.attacks.MIFGSM {eps: 0, steps: 10, momentum: 1.0}
    apgd10: !new:asvadv.attacks.APGD {eps: 0, steps: 10}  # past the thesis
  eps: [0.001, 0.005, 0.025, 0.1]  # L-inf: audio has full scale 1, and video runs from 0 to 1
  modalities: [audio, video, both]
  max_set_size: null  # attacks only so many pairs of each set
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

report: !name:asvadv.steps.reporting.write_report
  title: Speaker verification under attack, and detection by resynthesis
  sections:
    - step: [score, attack, detect]
      title: Table 1. EER (%) with no defence, and on each transform's output, under BIM
      note: >-
        A budget of 20/32768 is 20 steps of 16-bit audio. The attacker does not know the transform.
        worst_case takes each trial's most misleading score, under BIM and the attack suite of asvadv audit; with no ensemble
        for this step, as in the preset pretrained, under BIM alone.
        The paper's results are Wu 2022's, for VoxCeleb1's 37,720 trials and a ResNet trained on VoxCeleb2.
      rows: {metric: eer_pct}
      headline: true
      paper:
        standard: {none: 2.88, bim5@5: 74.04, bim5@10: 90.57, bim5@15: 95.66, bim5@20: 99.33}
        standard + vocoder: {none: 3.39, bim5@5: 30.37, bim5@10: 52.2, bim5@15: 65.75, bim5@20: 87.58}
        standard + gl_lin: {none: 3.93, bim5@5: 39.49, bim5@10: 66.73, bim5@15: 80.83, bim5@20: 95.23}
        standard + gl_mel: {none: 3.81, bim5@5: 26.67, bim5@10: 49.76, bim5@15: 65.39, bim5@20: 88.41}
    - step: score
      title: minDCF
      rows: {metric: min_dcf}
    - step: detect
      title: Table 3. Trials flagged (%) at the threshold for FPR 0.05
      note: >-
        Thresholds are set on genuine development trials. The clean column is the false-positive rate
        that they reach on the test trials; the others are detection rates.
      rows: {metric: [false_positive_pct, detection_rate_pct], fpr: 0.05}
      paper:
        standard + vocoder: {bim5@5: 89.33, bim5@10: 97.3, bim5@15: 98.82, bim5@20: 99.76}
        standard + vocoder_l: {bim5@5: 81.21, bim5@10: 94.07, bim5@15: 97.23, bim5@20: 99.38}
        standard + gl_lin: {bim5@5: 71.29, bim5@10: 84.64, bim5@15: 88.3, bim5@20: 89.12}
        standard + gl_mel: {bim5@5: 68.07, bim5@10: 85.37, bim5@15: 91.33, bim5@20: 95.39}
        standard + gaussian: {bim5@5: 68.57, bim5@10: 61.56, bim5@15: 51.29, bim5@20: 34.54}
    - step: detect
      title: The same for FPR 0.01
      rows: {metric: [false_positive_pct, detection_rate_pct], fpr: 0.01}
      paper:
        standard + vocoder: {bim5@5: 81.6, bim5@10: 94.76, bim5@15: 97.56, bim5@20: 98.92}
        standard + vocoder_l: {bim5@5: 70.15, bim5@10: 88.77, bim5@15: 94.37, bim5@20: 97.96}
        standard + gl_lin: {bim5@5: 56.37, bim5@10: 70.62, bim5@15: 73.63, bim5@20: 73.62}
        standard + gl_mel: {bim5@5: 56.07, bim5@10: 75.04, bim5@15: 82.27, bim5@20: 87.98}
    - step: detect
      title: The same for FPR 0.005
      rows: {metric: [false_positive_pct, detection_rate_pct], fpr: 0.005}
      paper:
        standard + vocoder: {bim5@5: 78.21, bim5@10: 93.25, bim5@15: 96.78, bim5@20: 98.3}
        standard + vocoder_l: {bim5@5: 64.65, bim5@10: 85.81, bim5@15: 92.58, bim5@20: 96.78}
        standard + gl_lin: {bim5@5: 49.32, bim5@10: 62.85, bim5@15: 64.97, bim5@20: 64.76}
        standard + gl_mel: {bim5@5: 51.42, bim5@10: 70.47, bim5@15: 77.71, bim5@20: 83.94}
    - step: detect
      title: The same for FPR 0.001
      rows: {metric: [false_positive_pct, detection_rate_pct], fpr: 0.001}
      paper:
        standard + vocoder: {bim5@5: 68.58, bim5@10: 88.6, bim5@15: 93.89, bim5@20: 96.04}
        standard + vocoder_l: {bim5@5: 53.18, bim5@10: 78.24, bim5@15: 87.34, bim5@20: 93.36}
        standard + gl_lin: {bim5@5: 34.28, bim5@10: 44.72, bim5@15: 45.27, bim5@20: 45.1}
        standard + gl_mel: {bim5@5: 40.98, bim5@10: 59.66, bim5@15: 65.98, bim5@20: 72.53}
    - step: detect
      title: Area under the ROC curve
      rows: {metric: auc}
    - step: evade
      title: Attacks that both succeed and go undetected (%); bim5 is non-adaptive, and aware40 adaptive
      note: >-
        Of trials that the verifier gets right when clean. Success is a wrong decision at the
        threshold of the development EER. worst_case counts a trial that either attacker gets through,
        or the attack suite of asvadv audit.
      rows: {metric: undetected_success_pct}
      headline: true
    - step: train_vocoder
      title: The vocoders' STFT loss on development speakers
      systems: [vocoder, vocoder_l]
      rows: {metric: stft_loss}
    - step: [faces, score_av]
      title: Table 5.1. Audio and audio-visual verifiers, on the trials that have video
      note: F1, precision and recall are at the threshold of the development EER. The paper's results are Ramesh 2022's.
      rows: {condition: trials with video}
      headline: true
      paper:
        xvector: {eer_pct: 12.30, f1: 0.88, precision: 0.89, recall: 0.86}
        shon_cnn: {eer_pct: 13.20, f1: 0.86, precision: 0.89, recall: 0.84}
        opv: {eer_pct: 7.55, f1: 0.92, precision: 0.91, recall: 0.94}
        mv: {eer_pct: 8.42, f1: 0.92, precision: 0.93, recall: 0.91}
    - step: score_av
      title: EER (%) when the test side's audio has white noise
      rows: {condition: noisy audio}
    - step: attack_av
      title: Impostors accepted (%) under the strongest attack on each, Read-Only-Template-Access
      note: >-
        Mean and deviation over the sets of pairs, all of which every system rejects when clean.
        The bar charts show each attack.
      rows: {attack: worst_case, aim: template}
      line_per_condition: true
    - step: attack_av
      title: The same with No-Template-Access
      note: The attacker has another utterance of the victim, and not the enrolment.
      rows: {attack: worst_case, aim: reference}
      line_per_condition: true
    - step: attack_av
      rows: {}
