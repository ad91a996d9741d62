# Real data on 2 cores: a sample of each set, and narrow models. The sizes were not tuned on AVspoof.

allow_missing: true
max_utterances: 1000
crop_size: 48

recognizer_epochs: 30
recognizer:
  network: {channels: 192, blocks: 5}
  max_utterances: 1000

lcnn: {width: 16, dropout: 0.3}
lstm: {hidden: 64, layers: 1}
mouth_cnn: {channels: [16, 16, 32, 32], dims: 32}
epochs: 6
examples_per_epoch: 1000
batch_size: 32
lr: 0.002
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
max_genuine: 200
ensemble: {steps: 20, restarts: 0, queries: 20}
joint: {max_set_size: 2}
