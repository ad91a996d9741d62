# Real speech in about an hour on 2 cores. The caps and the fixed epochs keep that true of any corpus.
allow_missing: true
max_train_speakers: 200
max_speaker_utterances: 20
max_test_utterances: 200
max_test_seconds: 5.0
trials_per_utterance: 16

# Chosen on the development speakers.
encoder: !name:asvadv.models.XVector
  front_end: !apply:asvadv.features.LogMel.for_verification [64]
  normalize: none
  channels: 128
  pooled_channels: 256
  dims: 128
robust_network: !name:asvadv.models.XVector
  front_end: !apply:asvadv.features.LogMel.for_verification [64]
  normalize: none
  channels: 128
  pooled_channels: 256
  dims: 128
epochs: 10
crops_per_epoch: 1600
crop_seconds: 1.5
speeds: [0.9, 1.0, 1.1]
batch_size: 32
lr: 0.004
optimizer: !name:asvadv.brains.Muon  # it needs far fewer steps than Adam
  lr: !ref <lr>
  weight_decay: 0.05
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
systems:
  robust: {epochs: 40, crop_seconds: 1.0, optimizer: {weight_decay: 0.2}}

max_attacked_trials: 120
ensemble: {steps: 30, restarts: 0, queries: 100, draws: 2}
vocoder_epochs: 10
train_vocoder:
  vocoder:
    generator_params: {layers: 9, stacks: 1, residual_channels: 16, gate_channels: 32, skip_channels: 16}
  discriminator: {layers: 6, conv_channels: 16}
  optimizer: !name:torch.optim.Adam {lr: 0.003}
  lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
    T_max: !ref <vocoder_epochs>
  steps_per_epoch: 100
  stft_only_epochs: 8
  crop_seconds: 0.3
  batch_size: 4
evade_eps_lsb: [20]
evade: {max_trials: 40}

# Where there is video. These sizes suit 2 cores, and were not tuned.
xvector: {channels: 128, pooled_channels: 256, dims: 128}
shon_cnn: {channels: 128, pooled_channels: 256, dims: 128}
face_size: 64
face_resnet: {channels: [16, 32, 64], blocks: [1, 1, 1], dims: 128}
opv: {dims: 128}
mv_voice: !name:asvadv.models.XVector {channels: 128, pooled_channels: 256, dims: 128}
mv: {dims: 128}
pairs: {set_size: 50}
attack_av: {max_set_size: 5}
