# Pal 2021, "Adversarial defense for deep speaker recognition using hybrid adversarial training".
# These are the paper's settings. A preset, then --hparams, then a system's own keys are laid over them.

seed: 1986

# ---- Data
subset: train-clean-100  # downloaded, or looked for under --data-root
mirror: https://www.openslr.org/resources/12
test_share: 0.1
dev_share: null  # for tuning: evaluate on this share of the training part, not on the test set
max_speakers: null
max_test_minutes: null

# ---- Model; it is called with n_classes
model: !name:asvadv.models.SpeakerCNN
  front_end: !new:asvadv.features.LogMel
    n_mels: 32

# ---- Training. The paper gives no crop, batch size or momentum: see the README.
epochs: 200
crops_per_epoch: null  # one for each utterance
crop_seconds: 5.0
short_crop_epochs: 0  # so many epochs at first take cheaper, shorter crops
short_crop_seconds: 1.0
batch_size: 128
lr: 0.1
optimizer: !name:torch.optim.SGD
  lr: !ref <lr>
  momentum: 0.9
lr_scheduler: !name:torch.optim.lr_scheduler.MultiStepLR  # stepped after each epoch
  milestones: [60, 90]
  gamma: 0.1
max_grad_norm: 5.0
precision: fp32  # or bf16, or fp16 on a GPU; an attack has a precision of its own

# ---- Threat model: L-inf on the waveform
eps: 0.002  # full scale is 1, so this is 65.5 steps of 16-bit audio
relative_step: 0.2  # of eps
bounds: [-1.0, 1.0]
channel: null  # between attacker and model: opus=16, g711, room and more (docs/threats.md), or a list of them
threat: null  # in place of the L-inf ball: masked=-20, universal and more (docs/threats.md), or your own

# ---- Objectives
cross_entropy: !new:asvadv.attacks.CrossEntropy
scattering: !new:asvadv.attacks.FeatureScattering
  regularization: 0.01
margin: !new:asvadv.attacks.Margin
  margin: 50.0

# ---- The adversary in training
ce_weight: 1.0  # beta
fs_weight: 1.0  # gamma
margin_weight: 1.0  # zeta
train_eps: !ref <eps>
train_steps: 10
adversary: !new:asvadv.attacks.PGD
  eps: !ref <train_eps>
  steps: !ref <train_steps>
  relative_step: !ref <relative_step>
  bounds: !ref <bounds>
  objective: !new:asvadv.attacks.WeightedSum
    objectives: [!ref <cross_entropy>, !ref <scattering>, !ref <margin>]
    weights: [!ref <ce_weight>, !ref <fs_weight>, !ref <margin_weight>]
clean_weight: 1.0  # w1
adversarial_weight: 1.0  # w2
clean_epochs: 0
training_loss: null  # in place of the weighted sum of the clean and adversarial losses: FILE.py:FUNCTION

# ---- Past the paper: the system robust (docs/hardening.md)
floor_eps: !ref 2 * <train_eps>
robust_network: !name:asvadv.models.SpeakerCNN
  front_end: !new:asvadv.features.LogMel
    n_mels: 64
    n_fft: 512
    window_samples: 512
    hop_samples: 320
  pooling: mean
robust_model: !name:asvadv.models.Floored
  model: !ref <robust_network>
  eps: !ref <floor_eps>
  level: 0.05  # the RMS to which each utterance is scaled
few_steps: !new:asvadv.attacks.PGD
  eps: !ref <train_eps>
  steps: 2
  relative_step: 1.25
  bounds: !ref <bounds>

# ---- Systems: each lists the settings in which it differs from HAT
systems:
  standard: {adversary: null}
  fgsm_at:
    adversary: !new:asvadv.attacks.FGSM {eps: !ref <train_eps>, bounds: !ref <bounds>}
  pgd10_at: {fs_weight: 0, margin_weight: 0}
  fs10_at: {ce_weight: 0, margin_weight: 0}
  hat10: {}
  robust:
    model: !ref <robust_model>
    adversary: !ref <few_steps>
    train: {weight_averaging: 0.99}
  # The rest of the ablation
  cw10_at: {ce_weight: 0, fs_weight: 0}
  ce_fs10_at: {margin_weight: 0}
  ce_cw10_at: {fs_weight: 0}
  fs_cw10_at: {ce_weight: 0}

# ---- Attacks in evaluation; each experiment below sets their steps
fgsm: !new:asvadv.attacks.FGSM
  eps: !ref <eps>
  bounds: !ref <bounds>
pgd: !new:asvadv.attacks.PGD
  eps: !ref <eps>
  relative_step: !ref <relative_step>
  bounds: !ref <bounds>
cw: !new:asvadv.attacks.PGD
  eps: !ref <eps>
  relative_step: !ref <relative_step>
  bounds: !ref <bounds>
  objective: !ref <margin>
fs: !new:asvadv.attacks.PGD
  eps: !ref <eps>
  relative_step: !ref <relative_step>
  bounds: !ref <bounds>
  objective: !ref <scattering>
ensemble: {steps: 100, restarts: 1, rivals: 3, queries: 1000, draws: 8}  # the attack suite of asvadv audit; null leaves it out
test_batch_size: 16
sweep_steps: 100
save_audio: false  # keep Table 1's adversarial audio as Kaldi data dirs

# ---- The steps that run.sh calls
corpus: !name:asvadv.steps.prepare.librispeech.download
  subset: !ref <subset>
  mirror: !ref <mirror>

data: !name:asvadv.steps.prepare.librispeech.prepare
  subset: !ref <subset>
  test_share: !ref <test_share>
  dev_share: !ref <dev_share>
  max_speakers: !ref <max_speakers>
  max_test_minutes: !ref <max_test_minutes>
  min_seconds: 0.25  # the least that the model takes

train: !name:asvadv.steps.train.classifier.train_classifier
  model: !ref <model>
  optimizer: !ref <optimizer>
  lr_scheduler: !ref <lr_scheduler>
  adversary: !ref <adversary>
  clean_weight: !ref <clean_weight>
  adversarial_weight: !ref <adversarial_weight>
  clean_epochs: !ref <clean_epochs>
  epochs: !ref <epochs>
  crops_per_epoch: !ref <crops_per_epoch>
  crop_seconds: !ref <crop_seconds>
  short_crop_epochs: !ref <short_crop_epochs>
  short_crop_seconds: !ref <short_crop_seconds>
  batch_size: !ref <batch_size>
  precision: !ref <precision>
  max_grad_norm: !ref <max_grad_norm>
  seed: !ref <seed>
  training_loss: !ref <training_loss>

white_box: !name:asvadv.steps.evaluate.identification.white_box
  attacks: {fgsm: !ref <fgsm>, pgd: !ref <pgd>, cw: !ref <cw>, fs: !ref <fs>}
  steps: [10, 20, 40]
  save_audio: !ref <save_audio>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

budget_sweep: !name:asvadv.steps.evaluate.identification.white_box
  attacks: {pgd: !ref <pgd>}
  steps: [!ref <sweep_steps>]
  budgets: [0.001, 0.002, 0.003, 0.005, 0.01]
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

iteration_sweep: !name:asvadv.steps.evaluate.identification.white_box
  attacks: {pgd: !ref <pgd>}
  steps: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

ablation: !name:asvadv.steps.evaluate.identification.white_box
  attacks: {pgd: !ref <pgd>, cw: !ref <cw>}
  steps: [10]
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

transfer: !name:asvadv.steps.evaluate.identification.transfer
  sources: [standard, fs10_at]
  attacks: {pgd: !ref <pgd>, cw: !ref <cw>}
  steps: [40]
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

masking: !name:asvadv.steps.evaluate.identification.masking_checks
  attacks: {pgd: !ref <pgd>}
  steps: !ref <sweep_steps>
  large_eps: 0.1
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

examples: !name:asvadv.steps.evaluate.identification.listening_examples
  attacks: {pgd: !ref <pgd>}
  steps: 40
  utterances: 1
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

audit: !name:asvadv.steps.evaluate.identification.audit_classifier
  eps: !ref <eps>
  bounds: !ref <bounds>
  ensemble: !ref <ensemble>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

loss_gradients: !name:asvadv.steps.evaluate.hybrid_loss.compare_gradients
  objectives: {ce: !ref <cross_entropy>, fs: !ref <scattering>, margin: !ref <margin>}
  weights: {ce: !ref <ce_weight>, fs: !ref <fs_weight>, margin: !ref <margin_weight>}
  eps: !ref <train_eps>
  crop_seconds: !ref <short_crop_seconds>
  batch_size: !ref <batch_size>
  batches: 10
  seed: !ref <seed>

report: !name:asvadv.steps.reporting.write_report
  title: Hybrid adversarial training for speaker identification
  eps: !ref <eps>
  sections:
    - step: [white_box, audit]
      title: !ref "Table 1. Accuracy (%) under untargeted white-box attacks at eps <eps>"
      note: >-
        An utterance counts as fooled if any step of the attack fools the system. audit is the
        attack suite of asvadv audit. worst_case is the robust accuracy:
        the share that survives every attack of this report within this budget. The paper's results
        are Pal 2021's, for the 251 speakers of train-clean-100, 200 epochs and eps 0.002.
      worst_case: true
      headline: true
      paper:
        standard: {none: 99.55, fgsm: 6.03, pgd10: 0.0, pgd20: 0.0, pgd40: 0.0, cw10: 0.0, cw20: 0.0, cw40: 0.0, fs10: 0.0, fs20: 0.0, fs40: 0.0}
        fgsm_at: {none: 97.64, fgsm: 57.04, pgd10: 14.86, pgd20: 11.05, pgd40: 9.59, cw10: 17.01, cw20: 14.13, cw40: 12.37, fs10: 81.19, fs20: 79.13, fs40: 77.5}
        pgd10_at: {none: 97.3, fgsm: 88.78, pgd10: 78.22, pgd20: 76.62, pgd40: 75.55, cw10: 77.42, cw20: 76.0, cw40: 75.34, fs10: 96.57, fs20: 96.57, fs40: 96.35}
        fs10_at: {none: 96.12, fgsm: 82.85, pgd10: 60.69, pgd20: 55.28, pgd40: 53.19, cw10: 38.45, cw20: 35.68, cw40: 32.54, fs10: 96.81, fs20: 96.51, fs40: 96.47}
        hat10: {none: 97.68, fgsm: 90.06, pgd10: 81.12, pgd20: 79.6, pgd40: 78.84, cw10: 80.12, cw20: 79.18, cw40: 78.52, fs10: 96.95, fs20: 96.9, fs40: 96.67}
    - step: white_box
      title: HAT's gain over each system, in points of accuracy
      note: >-
        Paired by utterance. Where an interval spans 0, this test set cannot tell the two apart.
      compare_with: hat10
      attacks: [none, pgd40, cw40, worst_case]
      worst_case: true
      paper:
        pgd10_at: {pgd40: 3.29, cw40: 3.18}
    - step: budget_sweep
      title: !ref "Figure 1. Accuracy (%) by budget, under PGD with <sweep_steps> steps"
      note: Each budget is attacked on its own. Where a curve rises, PGD has missed examples that exist.
      x: eps
    - step: iteration_sweep
      title: !ref "Figure 2. Accuracy (%) by PGD steps, at eps <eps>"
      x: steps
    - step: ablation
      title: Figure 3. HAT's gain, in points, over training on a part of its objective
      note: >-
        pgd10_at trains on cross-entropy (ce) alone, fs10_at on feature scattering (fs) alone,
        cw10_at on the margin (cw) alone, and the others on two of the three.
      systems: [pgd10_at, fs10_at, cw10_at, ce_fs10_at, ce_cw10_at, fs_cw10_at, hat10]
      compare_with: hat10
    - step: [ablation, audit]
      title: The loss ablation's accuracy (%) under the paper's attacks and under the attack suite
      systems: [pgd10_at, fs10_at, cw10_at, ce_fs10_at, ce_cw10_at, fs_cw10_at, hat10]
      rows: {metric: accuracy_pct}
    - step: loss_gradients
      title: The terms of HAT's objective at the attack's random start
      note: >-
        gradient_norm_pct is a term's share of the norms of the three input gradients. signs_changed_pct is the share of the
        first step's signs that would change without it.
      systems: [hat10]
      rows: {}
      line_per_condition: true
    - step: transfer
      title: Table 2. Accuracy (%) on examples made against another system
      paper:
        pgd10_at: {pgd40_from_standard: 97.3, cw40_from_standard: 97.32, pgd40_from_fs10_at: 96.47, cw40_from_fs10_at: 96.74}
        hat10: {pgd40_from_standard: 97.58, cw40_from_standard: 97.54, pgd40_from_fs10_at: 97.06, cw40_from_fs10_at: 97.19}
    - step: masking
    - step: examples
