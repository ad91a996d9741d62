# Real speech on 2 cores. The caps and the fixed epoch bound the time on any part.
allow_missing: true
max_train_utterances: 1000
max_test_utterances: 120

# Chosen on speakers held out of the training set.
vgg: {width: 8, hidden: 64, dropout: 0.2}
clean_epochs: 24
adversarial_epochs: 20
clean_weight: 1.0
ramp_epochs: 6
patience: 8
examples_per_epoch: 104
crop_frames: 400
batch_size: 8
lr: 0.004
optimizer: !name:asvadv.brains.Muon  # it needs far fewer steps than Adam
  lr: !ref <lr>
  weight_decay: 0.05
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
systems:
  robust:
    epochs: 16
    examples_per_epoch: 208
    batch_size: 16
    optimizer: !name:torch.optim.AdamW {lr: 0.01, weight_decay: 0.1}
    train: {clean_epochs: 6}
robust_network: {channels: 16, cepstra: 6}
test_batch_size: 4
ensemble: {steps: 30, restarts: 0, queries: 20}
