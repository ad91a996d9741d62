# Wu 2020, "Defense against adversarial attacks on spoofing countermeasures of ASV".
# These are the paper's settings. A preset, then --hparams, then a system's own keys are laid over them.

seed: 1986

# ---- Data
track: LA  # or PA
test_set: dev  # as in the paper; eval holds attacks that training never saw
dev_share: null  # for tuning: evaluate on this share of the training speakers, not on the test set
allow_missing: false  # go on when audio that a protocol lists is absent
max_train_utterances: null
max_test_utterances: null
asv_scores: null  # the verifier's scores for t-DCF, if not the release's

# ---- Features. The paper's window of 1724 samples cannot give its 257 bins: see the README.
bins: 257  # or 863
frames: 600
front_end: !apply:asvadv.steps.choosing.choose
  choice: !ref <bins>
  options:
    257: !new:asvadv.features.LogPowerSpectrum {n_fft: 512, window_samples: 400, hop_samples: 160, frames: !ref <frames>}
    863: !new:asvadv.features.LogPowerSpectrum {n_fft: 1724, window_samples: 1724, hop_samples: 130, frames: !ref <frames>}

# ---- Models; each is called with n_classes
model: !name:asvadv.models.SENet
  depth: 12
senet34: !name:asvadv.models.SENet
  depth: 34
vgg: !name:asvadv.models.VGG
  width: 64
  hidden: 4096
  batch_norm: true
aasist: !name:asvadv.models.AASIST
pretrained_source: null  # a countermeasure on waveforms: anything that asvadv audit --model takes, as aasist=FILE

# ---- Threat model on the spectra: Algorithm 1
eps: 5.0  # dB in each bin
algorithm1: !new:asvadv.attacks.BIM  # its step is eps / steps, the paper's 0.5
  eps: !ref <eps>
  steps: 10
  targeted: true
  only_improving: true
# Past the paper: more and longer steps, none of them refused.
stronger: !new:asvadv.attacks.MIFGSM
  eps: !ref <eps>
  steps: 20
  relative_step: 0.25
  momentum: 0.5
  targeted: true

# ---- Threat model on the waveform. With a multiple of 8, the result is still 16-bit audio.
wave_eps_lsb: 16  # in steps of 16-bit audio
wave: !new:asvadv.attacks.BIM
  eps: !ref <wave_eps_lsb> / 32768
  relative_step: 0.125
  steps: 20
  targeted: true
  bounds: [-1.0, 0.999969482421875]  # 32767 / 32768
channel: null  # between attacker and model: opus=16, g711, room and more (docs/threats.md), or a list of them
threat: null  # in place of the L-inf ball: masked=-20, universal and more (docs/threats.md), or your own

# ---- Spatial smoothing; the paper gives no sizes. Set one to null to leave it out.
filters:
  median: !new:asvadv.defenses.MedianFilter {size: 3}
  mean: !new:asvadv.defenses.MeanFilter {size: 3}
  gaussian: !new:asvadv.defenses.GaussianFilter {sigma: 1.0}

# ---- Training: Algorithm 2. The paper gives none of these values: see the README.
clean_epochs: 20  # T1
adversarial_epochs: 20  # T2
epochs: !ref <clean_epochs>  # a system's own: see systems
examples_per_epoch: null  # as many as there are training utterances
crop_frames: null  # train on so many frames from a random start, not on all
batch_size: 64
lr: 0.001
optimizer: !name:torch.optim.Adam
  lr: !ref <lr>
  eps: 1.0e-9
  weight_decay: 0.001
  amsgrad: true
lr_scheduler: !name:torch.optim.lr_scheduler.ConstantLR  # stepped after each epoch
  factor: 1.0
max_grad_norm: 5.0
precision: fp32  # or bf16, or fp16 on a GPU; an attack has a precision of its own

adversary: !ref <algorithm1>
clean_weight: 0.0  # Algorithm 2 trains on adversarial examples alone; 1 mixes in the clean ones
training_loss: null  # in place of the weighted sum of the clean and adversarial losses: FILE.py:FUNCTION
ramp_epochs: 0  # over so many epochs the budget grows to eps
patience: 3  # converged: so many epochs in a row have not lowered the training loss
tolerance: 0.01  # by this share

# ---- Past the paper: the system robust, which is trained against attacks on the waveform (docs/hardening.md)
robust_network: !name:asvadv.models.ExcitationNet
  channels: 64
  cepstra: 20
floor_eps_lsb: !ref 9 * <wave_eps_lsb>  # high, since a tone fills little of this front end's wide bands
robust_model: !name:asvadv.models.Floored
  model: !ref <robust_network>
  eps: !ref <floor_eps_lsb> / 32768
  level: 0.1  # the RMS to which each utterance is scaled
few_steps: !new:asvadv.attacks.PGD
  eps: !ref <wave_eps_lsb> / 32768
  steps: 2
  relative_step: 1.25

# ---- Systems: each lists the settings in which it differs from the undefended SENet12
start_from: null
systems:
  standard: {}
  vgg_standard: {model: !ref <vgg>}
  senet34_standard: {model: !ref <senet34>}
  pgd10_at: &adversarial
    start_from: standard
    epochs: !ref <adversarial_epochs>
    train:
      adversary: !ref <adversary>
      clean_weight: !ref <clean_weight>
      ramp_epochs: !ref <ramp_epochs>
      patience: !ref <patience>
      tolerance: !ref <tolerance>
  vgg_pgd10_at: {<<: *adversarial, model: !ref <vgg>, start_from: vgg_standard}
  senet34_pgd10_at: {<<: *adversarial, model: !ref <senet34>, start_from: senet34_standard}
  robust:
    model: !ref <robust_model>
    filters: {median: null, mean: null, gaussian: null}
    train: {adversary: !ref <few_steps>, clean_epochs: 2, waveform_seconds: 4.0, weight_averaging: 0.98}
  aasist:
    model: !ref <aasist>
    train: {waveform_seconds: 4.0375, batch_size: 24, optimizer: !name:torch.optim.Adam {lr: 0.0001, weight_decay: 0.0001}}
  pretrained:
    model: !name:asvadv.steps.pretrained.countermeasure {source: !ref <pretrained_source>}
    train: {waveform_seconds: 4.0375, epochs: 0}

ensemble: {steps: 100, restarts: 1, rivals: 3, queries: 1000, draws: 8}  # the attack suite of asvadv audit; null leaves it out
test_batch_size: 32
save_audio: false  # keep the waveform attack's audio as Kaldi data dirs

# ---- The steps that run.sh calls
corpus: !name:asvadv.steps.prepare.asvspoof2019.ask_for_corpus

data: !name:asvadv.steps.prepare.asvspoof2019.prepare
  track: !ref <track>
  test_set: !ref <test_set>
  dev_share: !ref <dev_share>
  allow_missing: !ref <allow_missing>
  max_train_utterances: !ref <max_train_utterances>
  max_test_utterances: !ref <max_test_utterances>
  asv_scores: !ref <asv_scores>
  min_seconds: 0.11  # the longer window

features: !name:asvadv.steps.prepare.features.extract
  front_end: !ref <front_end>
  sets: [train, test]
  same_length: true

train: !name:asvadv.steps.train.countermeasure.train_countermeasure
  model: !ref <model>
  start_from: !ref <start_from>
  optimizer: !ref <optimizer>
  lr_scheduler: !ref <lr_scheduler>
  epochs: !ref <epochs>
  examples_per_epoch: !ref <examples_per_epoch>
  crop_frames: !ref <crop_frames>
  batch_size: !ref <batch_size>
  precision: !ref <precision>
  max_grad_norm: !ref <max_grad_norm>
  seed: !ref <seed>
  training_loss: !ref <training_loss>

feature_attacks: !name:asvadv.steps.evaluate.countermeasure.attack_features
  attacks: {pgd: !ref <algorithm1>, mifgsm: !ref <stronger>}
  defenses: !ref <filters>
  ensemble: !ref <ensemble>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>

waveform_attacks: !name:asvadv.steps.evaluate.countermeasure.attack_waveform
  attacks: {wave: !ref <wave>}
  defenses: !ref <filters>
  ensemble: !ref <ensemble>
  save_audio: !ref <save_audio>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

examples: !name:asvadv.steps.evaluate.countermeasure.listening_examples
  attack: !ref <wave>
  utterances: 1
  seed: !ref <seed>
  channel: !ref <channel>
  threat: !ref <threat>

# Past the paper: its attack leaves its models 37 to 48 %, and may leave a weaker model nothing for a filter to save.
budget_sweep: !name:asvadv.steps.evaluate.smoothing.sweep_budgets
  attack: !ref <algorithm1>
  budgets: [0.25, 0.5, 1.0, 5.0]  # dB
  defenses: !ref <filters>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>

operating_point: !name:asvadv.steps.evaluate.smoothing.attack_at_accuracy
  attack: !ref <algorithm1>
  accuracy_pct: 43.0  # of the bare model
  defenses: !ref <filters>
  batch_size: !ref <test_batch_size>
  seed: !ref <seed>

report: !name:asvadv.steps.reporting.write_report
  title: Spoofing countermeasures under attack
  sections:
    - step: feature_attacks
      title: !ref "Table 2. Accuracy (%) before adversarial training, with the spectra attacked by <eps> dB"
      note: >-
        pgd10 is the paper's Algorithm 1, a targeted BIM with no random start, and mifgsm20 is a stronger attack. Both are
        made against the bare model; their _aware forms are adaptive, and go through the filter too. worst_case takes each utterance's most
        misleading score, under the line's attacks and the attack suite of asvadv audit. The paper's results are Wu 2020's, for all of LA train and
        dev, where nine utterances in ten are spoofs.
      rows: {metric: accuracy_pct, adversarially_trained: false}
      headline: true
      paper:
        standard: {none: 99.97, pgd10: 48.32}
        standard + median: {pgd10: 82.0}
        standard + mean: {pgd10: 82.39}
        standard + gaussian: {pgd10: 78.93}
        vgg_standard: {none: 99.99, pgd10: 37.06}
        vgg_standard + median: {pgd10: 92.72}
        vgg_standard + mean: {pgd10: 93.95}
        vgg_standard + gaussian: {pgd10: 84.39}
    - step: feature_attacks
      title: !ref "Table 3. Accuracy (%) after adversarial training, with the spectra attacked by <eps> dB"
      rows: {metric: accuracy_pct, adversarially_trained: true}
      headline: true
      paper:
        pgd10_at: {none: 99.75, pgd10: 92.4}
        pgd10_at + median: {pgd10: 93.74}
        pgd10_at + mean: {pgd10: 93.76}
        pgd10_at + gaussian: {pgd10: 83.72}
        vgg_pgd10_at: {none: 99.99, pgd10: 98.6}
        vgg_pgd10_at + median: {pgd10: 98.96}
        vgg_pgd10_at + mean: {pgd10: 99.24}
        vgg_pgd10_at + gaussian: {pgd10: 87.22}
    - step: budget_sweep
      title: Accuracy (%) by budget in dB, under Algorithm 1
      note: The attack is made against the bare model, and does not know the filter.
      rows: {metric: accuracy_pct}
    - step: operating_point
      title: Accuracy (%) at the paper's operating point
      note: >-
        Each system's budget is the one that leaves it about as accurate, with no filter, as the paper's models are at 5 dB.
        pgd10_aware is Algorithm 1 through the filter; a stronger attack may leave less.
      rows: {metric: accuracy_pct}
    - step: waveform_attacks
      title: !ref "Accuracy (%) with the waveform attacked by <wave_eps_lsb> steps of 16-bit audio"
      note: >-
        This attacker submits audio. Its budget is of another kind: in quiet parts it moves a bin
        by far more than the budget on the spectra allows.
      rows: {metric: accuracy_pct}
    - step: [feature_attacks, waveform_attacks]
      title: Spoofs accepted (%)
      note: In these tables there is a worst_case for the spectra (eps in dB), and one for the waveform.
      rows: {metric: spoof_accepted_pct}
    - step: [feature_attacks, waveform_attacks]
      title: Bona fide utterances rejected (%)
      rows: {metric: bonafide_rejected_pct}
    - step: [feature_attacks, waveform_attacks]
      title: EER (%)
      note: Both classes are attacked. Above 50, spoofs outscore bona fide speech.
      rows: {metric: eer_pct}
    - step: [feature_attacks, waveform_attacks]
      title: min t-DCF, in the form of 2019
      note: >-
        1 is no better than having no countermeasure. The verifier's error rates are those on
        clean audio. results.json has the revised form too.
      rows: {metric: min_tdcf_legacy}
    - step: examples
