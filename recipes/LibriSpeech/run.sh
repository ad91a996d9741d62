#!/usr/bin/env bash
# Speaker identification on LibriSpeech under attack, and hybrid adversarial training (Pal 2021).
# Finished work is skipped, so the same command resumes a run.
set -euo pipefail

systems=       ## a quoted list from "standard fgsm_at pgd10_at fs10_at hat10 robust" (default: the first five)
ablation=auto  ## true or false: stage 6 trains four more systems; auto leaves it out of small, and with --systems
speaker_level= ## for another corpus's folders: 1 for ROOT/<speaker>, 2 for ROOT/<anything>/<speaker>

# shellcheck source=egs_common/recipe.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../egs_common/recipe.sh" "$@"

ranks=true # stage 11, which would make mini too long for a first try
[[ $preset != mini || $ablation != auto ]] || ranks=false
case $ablation in
  auto) if [[ $preset == small || -n $systems ]]; then ablation=false; else ablation=true; fi ;;
  true | false) ;;
  *) die "--ablation must be true, false or auto, not '$ablation'" ;;
esac
systems=${systems:-standard fgsm_at pgd10_at fs10_at hat10}
ablation_systems="pgd10_at fs10_at cw10_at ce_fs10_at ce_cw10_at fs_cw10_at hat10"
[[ $preset == mini ]] || data_root=${data_root:-$LIBRISPEECH}
data_count speaker_level "$speaker_level" --speaker-level
begin "$systems"

if stage 0 "Download the corpus, or make the synthetic one"; then
  if [[ -n $data_root ]]; then echo "corpus: using $data_root"; else on_cpu step corpus; fi
fi

if stage 1 "Check the audio, and split each speaker into training and test"; then
  on_cpu step data
fi

if stage 2 "Train the systems"; then
  distributed step_for_each "$systems" train
fi

if stage 3 "White-box attacks (Table 1)"; then
  in_parts step_for_each "$systems" white_box
fi

if stage 4 "Budget sweep (Figure 1)"; then
  in_parts step_for_each "$systems" budget_sweep
fi

if stage 5 "Iteration sweep (Figure 2)"; then
  in_parts step_for_each "$systems" iteration_sweep
fi

if stage 6 "Loss ablation (Figure 3)"; then
  if $ablation; then
    distributed step_for_each "$ablation_systems" train
    in_parts step_for_each "$ablation_systems" ablation
  else
    echo "ablation: left out; run it with --ablation true"
  fi
fi

if stage 7 "Transfer attacks (Table 2)"; then
  in_parts step transfer
fi

if stage 8 "Gradient-masking checks (Section 6.3)"; then
  in_parts step_for_each "$systems" masking
fi

if stage 9 "Audio examples"; then
  step_for_each "$systems" examples
fi

if stage 10 "The attack suite of asvadv audit, for the worst case of Table 1"; then
  in_parts step_for_each "$systems" audit
fi

if stage 11 "Rank the loss ablation by the attack suite, and compare the gradients of HAT's terms"; then
  if $ablation && $ranks; then
    in_parts step_for_each "$ablation_systems" audit
    step_for_each hat10 loss_gradients
  else
    echo "loss_gradients: left out; run it with --ablation true"
  fi
fi

finish 3
