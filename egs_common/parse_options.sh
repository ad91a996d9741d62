# shellcheck shell=bash
# Options in Kaldi's style: `--some-name value` sets the variable some_name.
# A line of the form `some_name=default  ## what it does` declares an option,
# and is its help text too, so the two cannot drift apart.

die() {
  echo "asvadv: error: $*" >&2
  exit 2
}

# print_options FILE...
print_options() {
  local name default about
  sed -nE 's/^([a-z_]+)=(.*[^ ])? +## (.*)$/\1|\2|\3/p' "$@" | while IFS='|' read -r name default about; do
    default=${default//\"/}
    printf '  --%-14s %s%s\n' "${name//_/-}" "$about" "${default:+ (default: $default)}"
  done
}

# parse_options FILE... -- ARGUMENT...
parse_options() {
  local _files=() _flag _name _value
  while [[ $1 != -- ]]; do
    _files+=("$1")
    shift
  done
  shift
  while (($#)); do
    _flag=${1%%=*}
    _name=${_flag#--}
    _name=${_name//-/_}
    if [[ $_flag != --* || ! $_name =~ ^[a-z_]+$ ]] || ! grep -qE "^$_name=.* ## " "${_files[@]}"; then
      die "there is no option '$_flag'; see --help. Settings of the YAML go in --hparams \"--key value\""
    fi
    if [[ $1 == *=* ]]; then
      _value=${1#*=}
      shift
    else
      (($# > 1)) || die "$_flag needs a value"
      _value=$2
      shift 2
    fi
    printf -v "$_name" %s "$_value"
  done
}
