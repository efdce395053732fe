#!/usr/bin/env bash
# Runs the tests that need a kernel of their own, in a network namespace that ends with them. Arguments go to vitest.
# GUEST_KERNEL names one of Debian's kernel metapackages. It needs Debian, root, Go and Cargo.
set -euo pipefail
source "$(dirname "$0")/../testbed/env.sh"
cd "$here/../../.."
need qemu-system-x86 busybox-static cpio kmod iproute2 socat postgresql
"$here/tools.sh" etcd kube-apiserver kubectl
[[ -x $cache/bin/fsx ]] || cargo install --quiet --locked --root "$cache" fsx@0.3.2

package=$(apt-cache depends "${GUEST_KERNEL:-linux-image-amd64}" | awk '$1 == "Depends:" { print $2; exit }')
version=${package#linux-image-}
export GUEST=$cache/guest-$version
if [[ ! -d $GUEST ]]; then
  rm -rf "$GUEST.partial"
  mkdir "$GUEST.partial"
  (cd "$GUEST.partial" && apt-get download "$package" && dpkg-deb --extract ./*.deb . && rm ./*.deb)
  [[ -d $GUEST.partial/lib ]] || ln -s usr/lib "$GUEST.partial/lib"
  depmod --basedir "$GUEST.partial" "$version"
  ln -s "boot/vmlinuz-$version" "$GUEST.partial/kernel"
  mv "$GUEST.partial" "$GUEST"
fi

# The first filesystem has just enough to mount this machine's own.
first=$(mktemp -d)
install /bin/busybox test/e2e/guest/init "$first"
modprobe --dirname "$GUEST" --set-version "$version" --show-depends --all virtio_pci 9pnet_virtio 9p |
  awk '$1 == "insmod" && !seen[$2]++ { printf "%s %02d\n", $2, ++count }' |
  while read -r module place; do xz --decompress --stdout --force "$module" >"$first/$place.ko"; done
(cd "$first" && find . | cpio --quiet --create --format=newc) >"$GUEST/initramfs"
rm -r "$first"
mkdir -p /lib/modules
exec test/e2e/with-tools.sh unshare --net npx vitest run --project guest "$@"
