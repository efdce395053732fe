#!/usr/bin/env bash
# Pushes the image and the chart that build.sh made. Arguments go to helm push.
set -euo pipefail
source "$(dirname "$0")/common.sh"
skopeo copy --all "oci:$out/image:$version" "docker://$image"
helm push "$out/unilrc-$version.tgz" "oci://$REGISTRY/charts" "$@"
