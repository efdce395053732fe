#!/usr/bin/env bash
# Builds the last release from git history, once, and prints its directory.
set -euo pipefail
cd "$(dirname "$0")/../../.."
release=f6f6249
root=$PWD/build/$release
if [[ ! -e $root/dist/cli/main.js ]]; then
  mkdir -p "$root"
  git archive $release | tar -x -C "$root"
  node "$root/scripts/setup.js" >&2
fi
echo "$root"
