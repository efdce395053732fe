#!/usr/bin/env bash
# Every end-to-end test, installing what it needs. It needs Debian, root and Go.
set -euo pipefail
source "$(dirname "$0")/testbed/env.sh"
cd "$here/../../.."
test/e2e/with-tools.sh true

# Building Kubernetes takes as long as the tests that do without it, which mostly wait. So it is done meanwhile.
mkdir -p "$cache"
set -m
nice -n 19 test/e2e/with-kind.sh --prepare >"$cache/prepare.log" 2>&1 </dev/null &
preparing=$!
set +m
trap 'kill -- -$preparing 2>/dev/null || true' EXIT

test/e2e/with-tools.sh vitest run --project e2e
"$here/tools.sh" etcd kube-apiserver kubectl helm csi-sanity
test/e2e/with-tools.sh vitest run --project apiserver
test/e2e/soak/run.sh
wait $preparing || { tail -n 40 "$cache/prepare.log" >&2; exit 1; }
trap - EXIT
test/e2e/with-kind.sh vitest run --project kind
