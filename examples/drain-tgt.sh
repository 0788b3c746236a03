#!/bin/sh
# A `drain` command for a gate's filter in front of tgt. It returns once target
# TID has no writes left of the host at ADDRESS, which the gate appends.
#   drain = ["/usr/local/sbin/drain-tgt.sh", "TID"]
set -eu

while :; do
  listed=$(tgtadm --lld iscsi --mode conn --op show --tid "$1")
  # A closed connection stays until its writes have landed, but loses its address.
  if echo "$listed" | awk -v denied="$2" '
    $1 == "Connection:" { left++ }
    $1 == "IP" && $3 != denied { left-- }
    END { exit left > 0 }'; then
    exit 0
  fi
  sleep 0.05
done
