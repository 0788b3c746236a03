#!/usr/bin/env bash
# CephFS through ceph-fuse: one monitor, one BlueStore OSD, one copy, one MDS, and
# no authentication. Caches are as by default. See common.sh for the usage.

# shellcheck source=bench/peers/common.sh
source "$(dirname "$0")/common.sh"

export CEPH_CONF=$dir/ceph.conf

configure() {
  mkdir "$dir"/{mon.a,mds.a}
  touch "$dir/keyring"
  cat >"$CEPH_CONF" <<EOF
[global]
fsid = $1
mon_host = v2:$addr:3300
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
run_dir = $dir/run
crash_dir = $dir/log
keyring = $dir/keyring
log_file = $dir/log/\$name.log
mon_cluster_log_file = $dir/log/cluster.log
mon_data = $dir/\$name
mds_data = $dir/\$name
osd_data = $dir/data
mon_allow_pool_size_one = true
osd_pool_default_size = 1
osd_crush_chooseleaf_type = 0
bluestore_block_size = 16G
[osd]
public_addr = $addr
cluster_addr = $addr
[mds]
public_addr = $addr
EOF
}

admin() { inside timeout 60 ceph "$@" 2>&1; }

start_servers() {
  local fsid osd_uuid
  fsid=$(</proc/sys/kernel/random/uuid)
  osd_uuid=$(</proc/sys/kernel/random/uuid)
  configure "$fsid"
  monmaptool --create --fsid "$fsid" --addv a "[v2:$addr:3300]" "$dir/monmap"
  inside ceph-mon -i a --mkfs --monmap "$dir/monmap"
  start mon ceph-mon -f -i a
  admin osd new "$osd_uuid"
  inside ceph-osd -i 0 --mkfs --osd-uuid "$osd_uuid" 2>&1
  start osd ceph-osd -f -i 0
  admin osd pool create meta 16
  admin osd pool create data 32
  admin fs new peer meta data
  start mds ceph-mds -f -i a
  await grep -q 'is now active' "$dir/log/cluster.log"
}

start_client() { start "client-$1" ceph-fuse -f "$dir/$1"; }

main
