# Every stage on synthetic voices and faces, in minutes and with no network.
corpus: !name:asvadv.steps.prepare.voxceleb.synthesize
  speakers: 25
  utterances: 6
  seconds: 0.6
  seed: !ref <seed>

encoder: {channels: [8, 8, 16, 16], blocks: [1, 1, 1, 1], dims: 32, normalize: none}
robust_network: !name:asvadv.models.XVector {channels: 32, pooled_channels: 64, dims: 32, normalize: none}
systems:
  robust: {train: {clean_epochs: 1}}
xvector: {channels: 32, pooled_channels: 64, dims: 32}
shon_cnn: {channels: 32, pooled_channels: 64, dims: 32}
face_size: 32
face_resnet: {channels: [16, 16], blocks: [1, 1], dims: 32}
opv: {dims: 32}
mv_voice: !name:asvadv.models.XVector {channels: 32, pooled_channels: 64, dims: 32}
mv: {dims: 32}
epochs: 4
crops_per_epoch: 240
crop_seconds: 0.4
batch_size: 16
lr: 0.01
optimizer: !name:asvadv.brains.Muon
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>

gl_iterations: 10
max_attacked_trials: 20
ensemble: {steps: 4, restarts: 0, queries: 4, draws: 1}
vocoder_epochs: 3
train_vocoder:
  vocoder:
    generator_params: {layers: 4, stacks: 1, residual_channels: 8, gate_channels: 16, skip_channels: 8}
  discriminator: {layers: 3, conv_channels: 8}
  optimizer: !name:torch.optim.Adam {lr: 0.003}
  steps_per_epoch: 20
  stft_only_epochs: 2
  crop_seconds: 0.2
  batch_size: 2
evade_eps_lsb: [20]
evade: {max_trials: 10}
attack_av: {max_set_size: 2}
