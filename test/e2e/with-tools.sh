#!/usr/bin/env bash
# Installs the Debian packages that the end-to-end tests use, and builds the holder, then runs a command.
set -euo pipefail
source "$(dirname "$0")/testbed/env.sh"
need git openssl qemu-user g++-aarch64-linux-gnu libsimde-dev libnbd-bin qemu-utils fio strace e2fsprogs xfsprogs prometheus
"$here/../../../scripts/stage.sh"
# Whatever is mounted in here ends with the command.
exec unshare --mount "$@"
