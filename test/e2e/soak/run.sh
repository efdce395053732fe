#!/usr/bin/env bash
# Runs the soak in network and mount namespaces that end with it.
set -euo pipefail
source "$(dirname "$0")/../testbed/env.sh"
cd "$here/../../.."
need iproute2 nftables
"$here/tools.sh" etcd kube-apiserver kubectl
exec test/e2e/with-tools.sh unshare --net npx vitest run --project soak
