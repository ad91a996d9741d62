# A plain folder of talking-face clips, such as GRID's, on 2 cores. The spoofs are made of the clips.
corpus: !name:asvadv.steps.prepare.clips.ask_for_clips

data: !name:asvadv.steps.prepare.clips.prepare
  seconds: 1.4  # of each clip; training takes random excerpts of them
  lead_frames: 2  # before the speech
  train_swaps: 4  # other clips' sounds under each picture
  test_swaps: 3
  vocoder: !new:asvadv.defenses.GriffinLim {n_mels: 80, iterations: 16, power: 1.0}  # null for no vocoded spoofs
  max_clips: null
  seed: !ref <seed>

crop_size: 48

seconds: 1.2
lcnn: {width: 16, dropout: 0.3}
lstm: {hidden: 16, layers: 1}
mouth_cnn: {channels: [16, 32, 32], dims: 32}
systems:  # on a CPU the attack suite takes these two a minute for each spoof, so they go without it
  lstm_fusion: {lstm_fusion: {synchrony_dims: 32}, synchrony_weight: 1.0, ensemble: null}  # past the thesis
  thesis_fusion: {model: !ref <lstm_fusion>, ensemble: null}  # as in the thesis
epochs: 8
examples_per_epoch: 640
batch_size: 16
lr: 0.003
optimizer: !name:torch.optim.AdamW
  lr: !ref <lr>
  weight_decay: 0.05
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
train: {attacks_alike: true}
score: {by_attack: true, delays: [-2, -1, 0, 1, 2]}

eps: [0.0005, 0.005]
ensemble: {steps: 20, restarts: 0, queries: 0, long_run: 0}
max_genuine: 100
attack_spoofs: {max_spoofs: 20, kinds: [vocoded]}  # which every system can detect

report:
  sections:
    - step: [transcripts, mouths]
      title: Clips whose transcript agrees (%) with that of a noisy copy, and with that of another clip
      note: The transcript check would keep the first kind, and would leave out a swapped sound unless it is of the second.
      systems: [alignment]
      rows: {metric: [noisy_copy_agrees_pct, other_sentence_agrees_pct]}
    - step: score
      title: EER (%) by kind of spoof
      note: The swapped sounds are the genuine ones again, so a model that only listens has 50 % on them.
      rows: {metric: eer_pct}
      headline: true
    - step: score
      title: Attention (%) on the frame that belongs to the sound, with the video so many frames late
      note: The window has five frames, so 20 % is chance.
      rows: {metric: own_frame_attention_pct}
      headline: true
    - step: score
      title: The frame that gets the most attention, counted from the sound
      rows: {metric: attended_frame}
    - step: score
      title: Each modality's share of the score's gradient (%)
      rows: {metric: gradient_share_pct}
    - step: timing
      title: Milliseconds for each query
      rows: {}
    - step: attack_spoofs
      title: Spoofs that pass (%) when the countermeasure itself is attacked
      note: >-
        mifgsm10 changes the audio and any video, and does not know the detector. apgd30_aware does, and so
        does the attack suite of asvadv audit, which worst_case adds for a system that has an ensemble. The thresholds are from development data.
      rows: {metric: bypass_pct}
    - step: attack_spoofs
      title: Genuine clips that pass at those thresholds (%)
      rows: {metric: genuine_accepted_pct}
