# Every stage on synthetic voices and faces, in minutes and with no network.
corpus: !name:asvadv.steps.prepare.btas.synthesize
  speakers: 4  # in each set
  sentences: 6
  seconds: 1.2
  lag_frames: 1  # the mouths move so late, for the attention to find
  transcribed: 160
  seed: !ref <seed>

most_difference: 0.25  # with five words in all, any two sentences are half alike
recognizer_epochs: 8
recognizer:
  network: {channels: 32, blocks: 1}
  n_tokens: 16
  optimizer: {lr: 0.01}
crop_size: 16

seconds: 0.6
lcnn: {width: 4, dims: 16, dropout: 0.1}
lstm: {hidden: 16, layers: 1}
mouth_cnn: {channels: [8, 8], dims: 8}
epochs: 4
examples_per_epoch: 320
batch_size: 16
lr: 0.01
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
systems:
  lstm_fusion: {synchrony_weight: 3.0}
fprs: [0.05]
timing: {utterances: 32}
ensemble: {steps: 10, restarts: 0, queries: 0}
joint: {eps: [0.025], max_set_size: 2}
