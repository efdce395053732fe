#!/usr/bin/env bash
# Runs Kubernetes' external storage suite against the chart, on a kind cluster with IPv6 alone. Arguments go to ginkgo.
set -euo pipefail
source "$(dirname "$0")/../testbed/env.sh"
cd "$here/../../.."
self=$PWD/test/e2e/storage-suite

# build NAME PACKAGE GO_COMMAND...: with more modules than the test bed's go.mod lists.
build() {
  [[ -x $cache/bin/$1 ]] && return
  echo "building $1" >&2
  mkdir -p "$cache/bin"
  cp "$here/go.mod" "$cache/$1.mod" && cp "$here/go.sum" "$cache/$1.sum"
  (cd "$here" && CGO_ENABLED=0 GOGC=400 go "${@:3}" -modfile "$cache/$1.mod" -mod=mod -trimpath \
    -gcflags='all=-l -dwarf=false' -ldflags '-s -w' -o "$cache/$1.partial" "$2")
  mv "$cache/$1.partial" "$cache/bin/$1"
}

if [[ -z ${KIND_CLUSTER_NAME:-} ]]; then
  build e2e.test k8s.io/kubernetes/test/e2e test -c
  build agnhost k8s.io/kubernetes/test/images/agnhost build
  build ginkgo github.com/onsi/ginkgo/v2/ginkgo build
  TESTBED_KIND_CONFIG=$here/kind-ipv6.yaml exec test/e2e/with-kind.sh "$self/run.sh" "$@"
fi

# Where no registry can be reached, the suite's images are Debian's programs and its own agnhost.
if [[ ${UNILRC_IMAGES:-} == testbed ]]; then
  mkdir "$TESTBED_RUN/suite" && cp "$cache/bin/agnhost" "$TESTBED_RUN/suite"
  # Its scripts use `let`, which dash lacks.
  printf '%s\n' 'FROM testbed/debian:local AS shell' 'RUN ln -sf bash /bin/sh' \
    'FROM shell AS agnhost' 'COPY agnhost /' 'ENTRYPOINT ["/agnhost"]' 'CMD ["pause"]' >"$TESTBED_RUN/suite/Dockerfile"
  for like in shell agnhost; do docker build --quiet --target $like --tag testbed/$like:local "$TESTBED_RUN/suite"; done
  names=$(e2e.test -list-images | grep -E '/(agnhost|busybox|glibc-dns-testing|nginx|pause):' | sort -u)
  for name in $names; do
    [[ $name =~ /(agnhost|pause): ]] && like=${BASH_REMATCH[1]} || like=shell
    docker tag "testbed/$like:local" "$name"
  done
  docker save $names >"$TESTBED_RUN/suite.tar"
  kind load image-archive "$TESTBED_RUN/suite.tar"
  # This one pulls a volume populator and its validator.
  set -- --skip 'any volume data source' "$@"
fi

kubectl apply -k "$SNAPSHOT_CRDS"
helm install unilrc charts/unilrc --namespace unilrc-system --create-namespace --wait --timeout 10m
kubectl apply -f examples/three-nodes.yaml
kubectl wait --for=condition=Ready erasurepool/main --timeout=3m
snapshot-controller --kubeconfig "$KUBECONFIG" >"$cache/snapshot-controller.log" 2>&1 &
trap "kill $!" EXIT

rm -f build/storage-suite.json
# The disruptive tests stop the kubelet over SSH, which kind's nodes lack.
ginkgo --no-color --silence-skips --procs 6 --timeout 2h --focus External.Storage --skip '\[Disruptive\]' "$@" \
  --output-dir build --json-report storage-suite.json "$cache/bin/e2e.test" -- \
  -storage.testdriver "$self/driver.yaml" -repo-root "$PWD" -kubeconfig "$KUBECONFIG" -disable-log-dump || true
npx tsx "$self/summary.ts" build/storage-suite.json
