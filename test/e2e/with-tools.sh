#!/usr/bin/env bash
# Installs the outside programs that the end-to-end tests use, then runs a command. It needs Debian, root and Go.
set -euo pipefail
source "$(dirname "$0")/testbed/env.sh"
need git openssl qemu-user g++-aarch64-linux-gnu libsimde-dev libnbd-bin qemu-utils fio
command -v go >/dev/null || { echo 'Go 1.21 or later is needed, to build Kubernetes.' >&2; exit 1; }
"$here/tools.sh" etcd kube-apiserver kubectl
exec "$@"
