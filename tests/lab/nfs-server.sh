#!/bin/bash
# An NFSv3 server (nfs-ganesha) whose exports are in DIR/exports.conf.
#
#   nfs-server.sh DIR   ends the one that is running, if any, and starts another
#
# Run as root, in mount and network namespaces of your own, with rpcbind running.
# Debian packages: nfs-ganesha, nfs-ganesha-vfs, rpcbind.
set -euo pipefail
dir=$(realpath -e "${1:?usage: nfs-server.sh DIR}")

if [ -f "$dir/pid" ] && grep -qszxF "$dir/ganesha.conf" "/proc/$(<"$dir/pid")/cmdline"; then
    pid=$(<"$dir/pid")
    kill -KILL "$pid"
    while grep -qs '^State:.[^Z]' /proc/"$pid"/task/*/status; do sleep 0.02; done
fi
cat >"$dir/ganesha.conf" <<EOF
NFS_CORE_PARAM { Protocols = 3; Enable_NLM = false; Enable_RQUOTA = false; MNT_Port = 20048; }
NFSv4 { Graceless = true; RecoveryRoot = "$dir/recovery"; }
%include "$dir/exports.conf"
EOF
: >"$dir/log"
setsid ganesha.nfsd -F -f "$dir/ganesha.conf" -L "$dir/log" -p "$dir/lock" </dev/null &>/dev/null &
echo $! >"$dir/pid"
for _ in {1..1500}; do
    if grep -q 'NFS SERVER INITIALIZED' "$dir/log"; then exit; fi
    kill -0 $! 2>/dev/null || break
    sleep 0.02
done
grep -E 'FATAL|CRIT' "$dir/log" | tail -n 1 >&2
exit 1
