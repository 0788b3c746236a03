#!/usr/bin/env bash
# GlusterFS: one brick, with the default volume options. DIR must be on a
# filesystem with trusted extended attributes. See common.sh for the usage.

# shellcheck source=bench/peers/common.sh
source "$(dirname "$0")/common.sh"

admin() {
  inside gluster --mode=script --glusterd-sock="$dir/run/glusterd.sock" \
    --log-file="$dir/log/cli.log" "$@"
}

start_servers() {
  mkdir "$dir/glusterd"
  cat >"$dir/glusterd.vol" <<EOF
volume management
  type mgmt/glusterd
  option working-directory $dir/glusterd
  option run-directory $dir/run
  option cluster-test-mode $dir/log
  option glusterd-sockfile $dir/run/glusterd.sock
  option transport-type socket
  option transport.socket.bind-address $addr
  option transport.socket.listen-port 24007
  option ping-timeout 0
  option event-threads 1
end-volume
EOF
  # No option moves the brick's socket out of /run, so it gets a /run of its own.
  start glusterd unshare --mount \
    sh -c 'mount -t tmpfs none /run && mkdir /run/gluster && exec "$@"' - \
    glusterd -N -f "$dir/glusterd.vol" -l "$dir/log/glusterd.log"
  await admin volume list
  admin volume create peer "$addr:$dir/data" force
  admin volume start peer
  awk 1 "$dir"/run/vols/peer/*.pid >>"$dir/pids" # The brick, which glusterd started.
}

start_client() {
  start "client-$1" glusterfs -N -s "$addr" --volfile-id=peer -l "$dir/log/client-$1.log" "$dir/$1"
}

main
