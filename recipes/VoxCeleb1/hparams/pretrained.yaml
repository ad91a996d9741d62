# A trained verifier from pretrained_source or hardened_source, on real speech, in about an hour of one core.
allow_missing: true
max_train_speakers: 2  # nothing is trained
max_speaker_utterances: 20
max_test_utterances: 100
max_test_seconds: 3.0
trials_per_utterance: 16

eps_lsb: [20]
evade_eps_lsb: [20]
fprs: [0.05, 0.01]
max_attacked_trials: 200
attack: {ensemble: null, save_audio: true}  # the detectors reuse that audio
ensemble: {steps: 20, restarts: 0, queries: 0, draws: 1, long_run: 0}
evade: {max_trials: 16}
