#!/bin/bash
# An example for the script mechanism; docs/fencing.md has the contract. It fences
# a node by taking its link to the storage down, on a Linux bridge or hypervisor:
#
#   covey fence add /mnt/media script --node b \
#       path=/usr/local/sbin/fence-by-link.sh link=vnet3 via='ssh root@hypervisor'
set -euo pipefail

declare -A setting
while IFS= read -r line; do setting[${line%%=*}]=${line#*=}; done
read -ra via <<<"${setting[via]-}"
link=${setting[link]:?give link=NAME}
# ssh would hand anything else to a shell.
[[ $link =~ ^[A-Za-z0-9_.-]+$ ]] || { echo "link is no interface's name" >&2; exit 1; }

# Fails the whole script if the link does not exist: that is not "down".
state() {
    local shown
    shown=$("${via[@]}" ip -oneline link show dev "$link") || exit 1
    if [[ $shown =~ [\<,]UP[,\>] ]]; then echo up; else echo down; fi
}

case ${1-} in
compare) echo "fence-by-link 1" ;;
check) [[ $(state) == up ]] || { echo "$link is not up" >&2; exit 1; } ;;
fence)
    "${via[@]}" ip link set dev "$link" down
    [[ $(state) == down ]]
    ;;
lift) "${via[@]}" ip link set dev "$link" up ;;
*) exit 11 ;;
esac
