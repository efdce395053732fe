#!/usr/bin/env bash
# What this machine allows a networked disk: one plain file behind two NBD servers in C, the second reached over TLS.
# It has a volume's two hops and its cipher, and no redundancy, checksum or map. Needs Debian's nbdkit and gnutls-bin.
#
#   floor.sh up DIR GIB   start it
#   floor.sh device DIR   its fio options
#   floor.sh down DIR     stop it and delete its data
set -euo pipefail
verb=$1 dir=$(realpath -m "$2") port=${FLOOR_PORT:-13809}

up() {
  mkdir -p "$dir"
  truncate -s "$1G" "$dir/disk"
  psktool -u floor -p "$dir/keys.psk" >/dev/null
  printf '[overrides]\ntls-disabled-cipher = AES-256-GCM\ntls-disabled-cipher = CHACHA20-POLY1305\n' >"$dir/gnutls.conf"
  export GNUTLS_SYSTEM_PRIORITY_FILE=$dir/gnutls.conf
  nbdkit -P "$dir/far.pid" -i 127.0.0.1 -p "$port" --tls=require --tls-psk="$dir/keys.psk" file "$dir/disk"
  nbdkit -P "$dir/near.pid" -U "$dir/nbd.sock" nbd hostname=127.0.0.1 port="$port" tls=require tls-psk="$dir/keys.psk" tls-username=floor
}

case $verb in
  up) up "$3" ;;
  device) echo "--ioengine=nbd --uri=nbd+unix:///?socket=$dir/nbd.sock" ;;
  down)
    cat "$dir"/{near,far}.pid | xargs kill
    rm -f "$dir"/{disk,keys.psk,gnutls.conf,nbd.sock,near.pid,far.pid}
    ;;
esac
