#!/usr/bin/env bash
# Runs the release's steps against a registry on loopback, and then what they made, arm64 under emulation.
# It needs Debian, root, Go, and Linux 6.7 or later, where a user namespace has a binfmt_misc of its own.
set -euo pipefail
source "$(dirname "$0")/../testbed/env.sh"
cd "$here/../../.."
node_version=24.23.0

if [[ ${1:-} == --inside ]]; then
  read -r <&3 # until the namespace has its users
  exec "$0" --mapped "${@:2}"
elif [[ ${1:-} == --mapped ]]; then
  mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
  cat /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
  exec npx vitest run --project release "${@:2}"
fi

need buildah skopeo mmdebstrap arch-test qemu-user-static g++-aarch64-linux-gnu
"$here/tools.sh" helm
# Installing this package would start a registry that the whole network can reach.
[[ -x $cache/bin/docker-registry ]] || (
  cd "$cache" && apt-get download docker-registry
  dpkg-deb --fsys-tarfile docker-registry_*.deb | tar -x -C bin --strip-components=3 ./usr/bin/docker-registry
  rm docker-registry_*.deb
)
# What the Dockerfile's base has, for where that cannot be pulled. The packages are only unpacked, which needs no emulation.
for pair in x64:amd64 arm64:arm64; do
  base=$cache/release-base-${pair#*:}
  [[ -d $base ]] && continue
  rm -rf "$base.partial"
  mmdebstrap --quiet --variant=extract --architectures="${pair#*:}" --include=dash,coreutils,dpkg,libstdc++6,e2fsprogs,xfsprogs,mount \
    bookworm "$base.partial"
  for name in e2fsprogs xfsprogs mount; do
    printf 'Package: %s\nStatus: install ok installed\nVersion: 1\nArchitecture: all\n\n' $name
  done | install -D -m 644 /dev/stdin "$base.partial/var/lib/dpkg/status"
  mkdir -p "$base.partial/usr/local" && install -d -m 1777 "$base.partial/tmp"
  tar -xzf "$cache/$(cd "$cache" && npm pack --silent "node-linux-${pair%:*}@$node_version")" \
    -C "$base.partial/usr/local" --strip-components=1 package/bin/node
  mv "$base.partial" "$base"
done

export RELEASE_BASES=$cache/release-base-
gate=$(mktemp -u) && mkfifo "$gate" && exec 3<>"$gate" && rm "$gate"
unshare --user --mount "$0" --inside "$@" &
retry 10 bash -c "[[ \$(readlink /proc/$!/ns/user) != \$(readlink /proc/self/ns/user) ]]"
for map in uid_map gid_map; do echo '0 0 65536' >"/proc/$!/$map"; done
echo >&3
wait $!
