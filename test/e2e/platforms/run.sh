#!/usr/bin/env bash
# Runs the doctor, Argo CD, Flux and Karpenter against a kind cluster with IPv6 alone. Arguments go to vitest.
set -euo pipefail
source "$(dirname "$0")/../testbed/env.sh"
cd "$here/../../.."
need git redis-server
for name in argocd kustomize-controller source-controller karpenter; do
  module=$("$here/platform.sh" $name)
  export "MODULE_${name%-*}=$module"
done
TESTBED_KIND_CONFIG=$here/kind-ipv6.yaml exec test/e2e/with-kind.sh npx vitest run --project platforms "$@"
