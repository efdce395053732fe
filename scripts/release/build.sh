#!/usr/bin/env bash
# Builds all that a release has, in build/release, and pushes nothing. It needs Debian 12, whose C library the image has,
# with buildah, helm, a compiler for each architecture, and binfmt_misc set up for the other one.
# Addons for other systems are taken from build/addons. BASE replaces the Dockerfile's base image.
set -euo pipefail
source "$(dirname "$0")/common.sh"
rm -rf $out
mkdir -p $out
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

! buildah manifest inspect "localhost/unilrc-release" >/dev/null 2>&1 || buildah manifest rm localhost/unilrc-release
for pair in x64:amd64 arm64:arm64; do
  scripts/stage.sh "${pair%:*}"
  buildah build --platform "linux/${pair#*:}" --manifest localhost/unilrc-release --build-arg STAGED=yes \
    ${BASE:+--build-arg "BASE=$BASE"} --label "org.opencontainers.image.version=$version" .
done
buildah manifest push --all --rm localhost/unilrc-release "oci:$out/image:$version"
rm -r build/stage

# The package has the chart and the manifests too, and in a release they all name the released image.
tar -xzf "$work/$(npm pack --silent --pack-destination "$work")" -C "$work"
package=$work/package
sed -i "s|^  repository: unilrc\$|  repository: $REGISTRY/unilrc|" "$package/charts/unilrc/values.yaml"
sed -i "s|image: unilrc:[^ ]*|image: $image|" "$package"/examples/*.yaml
scripts/install-manifest.sh "$package/charts/unilrc" >"$package/manifests/install.yaml"
install -D -m 644 -t "$package/prebuilds" build/addons/*.node
tar -czf "$out/unilrc-$version.npm.tgz" --owner=0 --group=0 -C "$work" package
helm package "$package/charts/unilrc" --destination $out
cp "$package"/manifests/{install,crds}.yaml $out
(cd $out && sha256sum ./*.tgz ./*.yaml >SHA256SUMS)
