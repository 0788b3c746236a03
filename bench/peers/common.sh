# shellcheck shell=bash
# What the peers' scripts share. Each is run as root in one of these ways:
#
#   PEER.sh up DIR        starts the servers, and clients at DIR/a and DIR/b
#   PEER.sh remount DIR   replaces client b with one that has cached nothing
#   PEER.sh down DIR      ends every daemon, and leaves DIR to be deleted
#
# DIR must be new or empty. It holds all state, with the logs in DIR/log and what
# clients wrote in DIR/data. Keep its path short, as it holds Unix sockets. The
# daemons have a network namespace of their own, at DIR/netns.
#
# A script defines start_servers and `start_client NAME`, and then calls main.

set -euo pipefail

if [[ $# != 2 || ! $1 =~ ^(up|remount|down)$ ]]; then
  echo "usage: $0 up|remount|down DIR" >&2
  exit 2
fi
verb=$1
dir=$(realpath -m "$2")
addr=198.51.100.1 # On the namespace's loopback device. The peers refuse 127.0.0.1.

inside() { nsenter --net="$dir/netns" "$@"; }

# start NAME COMMAND...: runs a foreground daemon in the namespace.
start() {
  setsid nsenter --net="$dir/netns" "${@:2}" </dev/null &>>"$dir/log/$1.out" &
  echo "$!" >>"$dir/pids"
  disown
}

# await COMMAND...: retries for a minute.
await() {
  local end=$((SECONDS + 60))
  until "$@" &>/dev/null; do
    if ((SECONDS >= end)); then
      echo "${0##*/}: gave up waiting for: $*" >&2
      return 1
    fi
    sleep 0.1
  done
}

mount_client() {
  start_client "$1"
  await mountpoint -q "$dir/$1"
}

# Also true of a pid that has been given to a process outside the namespace.
has_ended() { [[ ! /proc/$1/ns/net -ef $dir/netns ]]; }

down() {
  local client pid
  [[ -f $dir/pids ]] || return 0
  for client in a b; do
    if findmnt -M "$dir/$client" >/dev/null; then umount -cfl "$dir/$client"; fi
  done
  while read -r pid; do
    has_ended "$pid" || kill -KILL "$pid" 2>/dev/null || true
    await has_ended "$pid"
  done <"$dir/pids"
  umount "$dir/netns"
  rm "$dir/netns" "$dir/pids"
}

up() {
  mkdir -p "$dir"
  if [[ -n $(ls -A "$dir") ]]; then
    echo "${0##*/}: $dir is not empty" >&2
    exit 1
  fi
  mkdir "$dir"/{a,b,data,log,run}
  touch "$dir"/{netns,pids}
  trap down EXIT
  unshare --net="$dir/netns" ip link set lo up
  inside ip address add "$addr/32" dev lo
  start_servers >"$dir/log/setup.out"
  mount_client a
  mount_client b
  # A mount can come before the servers have room for data.
  await dd if=/dev/zero of="$dir/a/ready" count=1 conv=fsync
  rm "$dir/a/ready"
  trap - EXIT
}

remount() {
  umount "$dir/b"
  mount_client b
}

main() { "$verb"; }
