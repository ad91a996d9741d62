#!/usr/bin/env bash
# Spoofing countermeasures under attack on ASVspoof 2019, with smoothing and adversarial training (Wu 2020).
# Finished work is skipped, so the same command resumes a run.
set -euo pipefail

systems=  ## a quoted list (default: "standard vgg_standard pgd10_at vgg_pgd10_at"); robust, aasist, pretrained, senet34_standard and senet34_pgd10_at exist too
protocol=        ## labels of the audio to test on, such as ASVspoof 2021's, 5's or In-the-Wild's
test_root=       ## that audio, or its manifest, if it is not under --data-root
subset=          ## the rows of --protocol to use, such as eval for ASVspoof 2021
bonafide_label=  ## which label of the protocols is bona fide, if they are numbers
train_protocol=  ## labels of the audio under --data-root to train on, in place of ASVspoof 2019's

# shellcheck source=egs_common/recipe.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../egs_common/recipe.sh" "$@"

systems=${systems:-standard vgg_standard pgd10_at vgg_pgd10_at}
[[ $preset == mini ]] || data_root=${data_root:-$ASVSPOOF2019}
data_path protocol "$protocol"
data_path test_root "$test_root"
data_text subset "$subset"
data_text bonafide_label "$bonafide_label"
data_path train_protocol "$train_protocol"
begin "$systems"

if stage 0 "Make the synthetic corpus, or say where to get the real one"; then
  if [[ -n $data_root ]]; then echo "corpus: using $data_root"; else on_cpu step corpus; fi
fi

if stage 1 "Read the protocols, and check the audio"; then
  on_cpu step data
fi

if stage 2 "Store the log-power spectra"; then
  on_cpu in_parts step features
fi

if stage 3 "Train on clean data (Algorithm 2, T1 epochs)"; then
  distributed step_for_each "$systems" train --origins
fi

if stage 4 "Go on with adversarial training (Algorithm 2, up to T2 epochs)"; then
  distributed step_for_each "$systems" train
fi

if stage 5 "Attack the spectra, non-adaptively and adaptively for each filter (Tables 2 and 3)"; then
  in_parts step_for_each "$systems" feature_attacks
fi

if stage 6 "Attack the waveform through the front end"; then
  in_parts step_for_each "$systems" waveform_attacks
fi

if stage 7 "Audio examples"; then
  step_for_each "$systems" examples
fi

if stage 8 "Sweep the budget, and try the filters where the bare model is as accurate as the paper's"; then
  in_parts step_for_each "$systems" budget_sweep
  in_parts step_for_each "$systems" operating_point
fi

finish 5
