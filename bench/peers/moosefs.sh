#!/usr/bin/env bash
# MooseFS: one master and one chunkserver, so one copy. Caches are as by default,
# and so the chunkserver does not flush its disk for a client's fsync. The daemons
# run at nice 0 like the other peers, not at -19. See common.sh for the usage.

# shellcheck source=bench/peers/common.sh
source "$(dirname "$0")/common.sh"

configure() {
  mkdir "$dir"/{master,chunkserver}
  cp /var/lib/mfs/metadata.mfs.empty "$dir/master/metadata.mfs"
  echo "$addr / rw,alldirs,admin,maproot=0:0" >"$dir/exports.cfg"
  echo "$dir/data" >"$dir/hdd.cfg"
  printf '%s\n' 'WORKING_USER = root' 'WORKING_GROUP = root' 'NICE_LEVEL = 0' \
    'DISABLE_OOM_KILLER = 0' | tee "$dir/master.cfg" >"$dir/chunkserver.cfg"
  cat >>"$dir/master.cfg" <<EOF
DATA_PATH = $dir/master
EXPORTS_FILENAME = $dir/exports.cfg
TOPOLOGY_FILENAME = /dev/null
MATOML_LISTEN_HOST = $addr
MATOCS_LISTEN_HOST = $addr
MATOCL_LISTEN_HOST = $addr
EOF
  cat >>"$dir/chunkserver.cfg" <<EOF
DATA_PATH = $dir/chunkserver
HDD_CONF_FILENAME = $dir/hdd.cfg
MASTER_HOST = $addr
BIND_HOST = $addr
CSSERV_LISTEN_HOST = $addr
EOF
}

start_servers() {
  configure
  start master mfsmaster -f -c "$dir/master.cfg"
  await grep -q 'initialized properly' "$dir/log/master.out"
  start chunkserver mfschunkserver -f -c "$dir/chunkserver.cfg"
}

start_client() {
  start "client-$1" mfsmount -f -H "$addr" -o mfsnice=0,mfsallowoomkiller "$dir/$1"
  await mountpoint -q "$dir/$1"
  inside mfssetgoal 1 "$dir/$1" >/dev/null
  inside mfssettrashtime 0 "$dir/$1" >/dev/null # Unlinking frees space, as on the others.
}

main
