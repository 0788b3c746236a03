# shellcheck shell=bash
# Sourced by the other scripts. Leaves them in the project's top folder.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

usage() {
  echo "usage: $*" >&2
  exit 2
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo -- "$@"
  else
    die "$1 needs root, and there is no sudo: run this again as root"
  fi
}

# Installs whatever is missing of one section of scripts/packages.txt.
install_packages() {
  local package missing=()
  while read -r package; do
    if [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
      missing+=("$package")
    fi
  done < <(awk -v wanted="[$1]" '/^\[/ {section = $1} section == wanted && /^[a-z]/ {print $1}' \
    scripts/packages.txt)
  ((${#missing[@]} > 0)) || return 0

  command -v apt-get >/dev/null ||
    die "this is not Debian: install the like of ${missing[*]}, then use cmake itself"
  echo "Installing ${missing[*]}"
  as_root apt-get update -qq </dev/null
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --no-install-recommends "${missing[@]}" </dev/null
}
