#!/usr/bin/env bash
# Speaker verification under attack on VoxCeleb1 or any folder of speakers, detection by resynthesis (Wu 2022),
# and attacks on audio-visual verification (Ramesh 2022).
# Finished work is skipped, so the same command resumes a run.
set -euo pipefail

systems=    ## the verifiers: a quoted list from "standard robust xvector shon_cnn ecapa pretrained hardened" (default: standard; pretrained in the preset of that name)
detectors=  ## a quoted list (default: "gl_mel gl_lin vocoder gl_coarse gaussian"); vocoder_l, pwg and hifigan each need a setting
av_systems= ## the verifiers of stages 9 to 12, which need video (default: "xvector shon_cnn opv mv")
trials=     ## the test's trial list (default: the setting trial_list)
speaker_level= ## 1 for ROOT/<speaker>, 2 for ROOT/<anything>/<speaker> (default: it is found)

# shellcheck source=egs_common/recipe.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../egs_common/recipe.sh" "$@"

if [[ $preset == pretrained ]]; then
  systems=${systems:-pretrained}
  detectors=${detectors:-gl_lin gl_mel hifigan gaussian}
fi
systems=${systems:-standard}
av_systems=${av_systems:-xvector shon_cnn opv mv}
detectors=${detectors:-gl_mel gl_lin vocoder gl_coarse gaussian}
[[ $preset == mini ]] || data_root=${data_root:-$VOXCELEB1}
data_count speaker_depth "$speaker_level" --speaker-level
data_path trial_list "$trials" --trials
begin "$systems $av_systems" "$detectors"

pairs=''
for detector in ${detectors//,/ }; do
  for system in ${systems//,/ }; do pairs+=" $system/$detector"; done
done

if stage 0 "Make the synthetic corpus, or say where to get the real one"; then
  if [[ -n $data_root ]]; then echo "corpus: using $data_root"; else on_cpu step corpus; fi
fi

if stage 1 "Check the audio, split the speakers, and read or draw the trials"; then
  on_cpu step data
fi

if stage 2 "Train the verifiers"; then
  distributed step_for_each "$systems" train
fi

if stage 3 "Store the embeddings, and score the trials"; then
  in_parts step_for_each "$systems" score
fi

if stage 4 "Attack the trials with no defence (Table 1)"; then
  in_parts step_for_each "$systems" attack
fi

if stage 5 "Train the detectors that have no transform, as vocoders"; then
  distributed step_for_each "$detectors" train_vocoder --only vocoders
fi

if stage 6 "Set the detectors' thresholds, and detect (Tables 1 and 3, Figure 3)"; then
  in_parts step_for_each "$pairs" detect
fi

if stage 7 "The adaptive attack on each detector"; then
  in_parts step_for_each "$pairs" evade
fi

if stage 8 "Crop the faces, if there is video"; then
  [[ -n $data_root ]] || on_cpu step videos
  on_cpu in_parts step faces
fi

with_video() { if [[ -f $exp_dir/faces/crops.json ]]; then "$@"; else echo "left out, with no video"; fi; }

if stage 9 "Train the verifiers of --av-systems"; then
  with_video distributed step_for_each "$av_systems" train
fi

if stage 10 "Score the trials that have video (Table 5.1)"; then
  with_video in_parts step_for_each "$av_systems" score_av
fi

if stage 11 "Draw the negative pairs that all of them reject"; then
  with_video step pairs "--systems=$av_systems"
fi

if stage 12 "Attack by audio, video or both: white-box and by transfer"; then
  with_video in_parts step_for_each "$av_systems" attack_av
fi

finish 3
