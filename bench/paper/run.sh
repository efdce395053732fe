#!/usr/bin/env bash
# Runs main.ts in network and mount namespaces that end with it. The agents' disks are in memory.
set -euo pipefail
cd "$(dirname "$0")/../.."
source test/e2e/testbed/env.sh
need iproute2 libisal-dev
mkdir -p build/paper/disks
ulimit -n "$(ulimit -Hn)"
exec unshare --net --mount sh -c '
  mount -t tmpfs disks build/paper/disks && TMPDIR=$PWD/build/paper/disks exec node --import tsx bench/paper/main.ts "$@"' sh "$@"
