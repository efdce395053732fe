#!/usr/bin/env bash
# Runs a command against a new kind cluster whose nodes have the chart's images, then removes the cluster.
# Where a running Docker engine can pull them, the stock images are used. Elsewhere testbed/ builds their like.
# If UNILRC_RELEASE is the directory of an earlier release, they also have its image, as unilrc:released.
# With --prepare for a command, it only builds what is kept from run to run.
set -euo pipefail
source "$(dirname "$0")/testbed/env.sh"
cd "$here/../../.."
self=$PWD/test/e2e/with-kind.sh
image=unilrc:$(node -p 'require("./package.json").version')
released=${UNILRC_RELEASE:+unilrc:released}
export KIND_CLUSTER_NAME=unilrc

if [[ -z ${UNILRC_IMAGES:-} ]]; then
  "$here/tools.sh" etcd kube-apiserver kubectl
  "$here/tools.sh" helm csi-sanity kind snapshot-controller
  SNAPSHOT_CRDS=$(cd "$here" && go list -m -f '{{.Dir}}' github.com/kubernetes-csi/external-snapshotter/client/v8)/config/crd
  export SNAPSHOT_CRDS
  if ! docker info >/dev/null 2>&1 || ! docker pull node:24-bookworm-slim; then
    [[ $1 == --prepare ]] && exec "$here/images.sh"
    scripts/stage.sh
    [[ -z ${UNILRC_RELEASE:-} ]] || "$UNILRC_RELEASE/scripts/stage.sh"
    UNILRC_IMAGES=testbed exec "$here/cluster.sh" "$self" "$@"
  fi
  [[ $1 == --prepare ]] && exit
  work=$(mktemp -d)
  export KUBECONFIG=$work/kubeconfig
  sed '/^kubeadmConfigPatches:/,$d' "${TESTBED_KIND_CONFIG:-$here/kind.yaml}" >"$work/kind.yaml"
  kind create cluster --config "$work/kind.yaml" --wait 3m
  trap 'kind delete cluster; rm -rf "$work"' EXIT
  docker build --tag "$image" .
  [[ -z ${UNILRC_RELEASE:-} ]] || docker build --tag $released "$UNILRC_RELEASE"
  kind load docker-image "$image" $released
else
  docker build --quiet --tag "$image" --build-arg BASE=testbed/base:local --build-arg STAGED=yes .
  [[ -z ${UNILRC_RELEASE:-} ]] ||
    docker build --quiet --tag $released --build-arg BASE=testbed/base:local --build-arg STAGED=yes "$UNILRC_RELEASE"
  docker image prune --force >/dev/null
  sidecars=$(grep -o '[^ ]*/sig-storage/[^ ]*' charts/unilrc/values.yaml)
  for name in $sidecars; do docker tag "testbed/$(basename "${name%:*}"):local" "$name"; done
  docker save "$image" $released $sidecars >"$TESTBED_RUN/images.tar"
  kind load image-archive "$TESTBED_RUN/images.tar"
fi

# A node is a container, which is not given the loop devices that are made after it starts.
for node in $(kind get nodes); do
  docker exec "$node" bash -c 'for index in {0..63}; do [[ -e /dev/loop$index ]] || mknod /dev/loop$index b 7 $index; done'
done
"$@"
