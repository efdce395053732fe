#!/usr/bin/env bash
# check.sh TAG: refuses a tag that is not the version, and a chart that names a sidecar which cannot be pulled.
set -euo pipefail
source "$(dirname "$0")/common.sh"
[[ ${1:-} == "v$version" ]] || fail "the tag is '${1:-}', and package.json has version $version"
for field in version appVersion; do
  grep -qxF "$field: $version" charts/unilrc/Chart.yaml || fail "the $field in Chart.yaml is not $version"
done
for sidecar in $(grep -o '[^ ]*/sig-storage/[^ ]*' charts/unilrc/values.yaml); do
  for arch in amd64 arm64; do
    found=$(skopeo inspect --no-tags --override-arch $arch --format '{{.Architecture}}' "docker://$sidecar") || true
    [[ $found == "$arch" ]] || fail "$sidecar cannot be pulled for $arch"
  done
done
