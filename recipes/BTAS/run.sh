#!/usr/bin/env bash
# Audio-visual spoofing countermeasures on AVspoof, BTAS 2016 or a folder of clips, and the malicious-sample detector (Ramesh 2022).
# Finished work is skipped, so the same command resumes a run.
set -euo pipefail

systems=        ## a quoted list from "lcnn lstm lcnn_fusion lstm_fusion" (default: all; with no video, the first two); the preset clips adds thesis_fusion
verifiers_dir=  ## for stages 9 to 12: an experiment directory of the VoxCeleb1 recipe, run to its stage 11
protocol=       ## labels of the audio under --data-root, in place of AVspoof's lists
attack_spoofs=  ## true or false: whether stage 13 runs (default: in the preset clips alone)

# shellcheck source=egs_common/recipe.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../egs_common/recipe.sh" "$@"

chosen=$systems
if [[ $preset == clips ]]; then
  systems=${systems:-lcnn lstm lcnn_fusion thesis_fusion lstm_fusion}
  attack_spoofs=${attack_spoofs:-true}
fi
[[ $attack_spoofs =~ ^(true|false)?$ ]] || die "--attack-spoofs must be true or false, not '$attack_spoofs'"
systems=${systems:-lcnn lstm lcnn_fusion lstm_fusion}
[[ $preset == mini || $preset == clips ]] || data_root=${data_root:-$BTAS}
[[ -z $verifiers_dir || -d $verifiers_dir ]] || die "--verifiers-dir $verifiers_dir: no such directory"
if [[ -z $chosen$data_root ]] && ! can_import cv2 silero_vad; then
  echo "Note: the fusion systems are left out; for them, pip install 'asvadv[video]'"
  systems="lcnn lstm"
fi
data_path protocol "$protocol"
begin "$systems"

has_video() { [[ -d $exp_dir/align/aligned ]]; }
with_video() { if has_video; then "$@" --only video; else echo "${*: -1}: left out, with no video"; fi; }

if stage 0 "Make the synthetic corpus, or say where to get the real one"; then
  if [[ -n $data_root ]]; then echo "corpus: using $data_root"; else on_cpu step corpus; fi
fi

if stage 1 "Read the lists, and check the audio"; then
  on_cpu step data
fi

if stage 2 "Find the utterances in the videos (Algorithm 4)"; then
  on_cpu step align --only video
fi

if stage 3 "Train a recogniser on LibriSpeech, if librispeech_root is set"; then
  with_video distributed step recognizer
fi

if stage 4 "Check the alignment by transcripts"; then
  with_video step transcripts
fi

if stage 5 "Crop the mouths, and give each spoof its video"; then
  with_video on_cpu in_parts step mouths
fi

has_video || systems=${chosen:-lcnn lstm}

if stage 6 "Train each countermeasure with three seeds"; then
  distributed step_for_each "$systems" train
fi

if stage 7 "EER with matched and mismatched video (Table 4.3), gradients and attention"; then
  in_parts step_for_each "$systems" score
fi

if stage 8 "Run time (Table 4.4)"; then
  step timing
fi

if stage 9 "Take the verifiers from --verifiers-dir; with synthetic data, train them"; then
  if [[ -z $verifiers_dir && -z $data_root ]]; then
    verifiers_dir=$exp_dir/VoxCeleb1
    for stages in "0 1" "8 11"; do
      "$recipe_dir/../VoxCeleb1/run.sh" --preset mini --exp-dir "$verifiers_dir" --nj "$nj" --ngpu "$ngpu" \
        --threads "$threads" --stage "${stages% *}" --stop-stage "${stages#* }" | sed "s/^== /== VoxCeleb1, /"
    done
  fi
  if [[ -n $verifiers_dir ]]; then link_experiment "$verifiers_dir" verifiers; fi
fi

with_verifiers() { if [[ -e $exp_dir/verifiers ]]; then "$@"; else echo "${*: -1}: left out; see --verifiers-dir"; fi; }

if stage 10 "Feature squeezing: thresholds, and Tables 6.1 to 6.3"; then
  with_verifiers in_parts step squeeze
fi

if stage 11 "Save the cascades for asvadv verify"; then
  with_verifiers step cascades
fi

if stage 12 "The adaptive attack on the whole cascade"; then
  with_verifiers in_parts step_for_each "$systems" joint
fi

if stage 13 "Feature squeezing against attacks on the countermeasures themselves"; then
  if ${attack_spoofs:-false}; then
    in_parts step_for_each "$systems" attack_spoofs
  else
    echo "attack_spoofs: left out; run it with --attack-spoofs true"
  fi
fi

finish 7
