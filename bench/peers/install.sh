#!/usr/bin/env bash
# Installs what bench/compare needs, and starts none of the packages' services.
# Run it as root under `unshare --mount`.

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/../../scripts/common.sh"

# Debian's packages ask this program before they start a service. The host's own
# is hidden only in this mount namespace.
policy=/usr/sbin/policy-rc.d
refusal=$(mktemp)
printf '#!/bin/sh\nexit 101\n' >"$refusal"
chmod 755 "$refusal"
if [[ -e $policy ]]; then
  trap 'umount "$policy"; rm "$refusal"' EXIT
  mount --bind "$refusal" "$policy"
else
  trap 'rm "$policy"' EXIT
  mv "$refusal" "$policy"
fi
install_packages bench >&2
