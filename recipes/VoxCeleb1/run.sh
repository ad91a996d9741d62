#!/usr/bin/env bash
# Speaker verification under attack on VoxCeleb1 or any folder of speakers, and detection by resynthesis (Wu 2022).
# Finished work is skipped, so the same command resumes a run.
set -euo pipefail

systems=    ## the verifiers: a quoted list from "standard xvector shon_cnn ecapa pretrained" (default: standard)
detectors=  ## a quoted list (default: "gl_mel gl_lin vocoder gl_coarse gaussian"); vocoder_l, pwg and hifigan each need a setting

# shellcheck source=egs_common/recipe.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../egs_common/recipe.sh" "$@"

systems=${systems:-standard}
detectors=${detectors:-gl_mel gl_lin vocoder gl_coarse gaussian}
[[ $preset == mini ]] || data_root=${data_root:-$VOXCELEB1}
begin "$systems" "$detectors"

pairs='' vocoders=''
for detector in ${detectors//,/ }; do
  for system in ${systems//,/ }; do pairs+=" $system/$detector"; done
  if [[ $detector == vocoder* ]]; then vocoders+=" $detector"; fi
done

if stage 0 "Make the synthetic corpus, or say where to get the real one"; then
  if [[ -n $data_root ]]; then echo "corpus: using $data_root"; else step corpus; fi
fi

if stage 1 "Check the audio, split the speakers, and read or draw the trials"; then
  step data
fi

if stage 2 "Train the verifiers"; then
  step_for_each "$systems" train
fi

if stage 3 "Store the embeddings, and score the trials"; then
  step_for_each "$systems" score
fi

if stage 4 "Attack the trials with no defence (Table 1)"; then
  step_for_each "$systems" attack
fi

if stage 5 "Train the detectors whose names begin with vocoder"; then
  if [[ -n $vocoders ]]; then step_for_each "$vocoders" train_vocoder; fi
fi

if stage 6 "Set the detectors' thresholds, and detect (Tables 1 and 3, Figure 3)"; then
  step_for_each "$pairs" detect
fi

if stage 7 "The attacker who knows the detector"; then
  step_for_each "$pairs" evade
fi

finish 3
