#!/usr/bin/env bash
# Runs the README's Kubernetes quick start. Without --only, it then opens a shell, and the cluster lasts as long as that.
set -euo pipefail
cd "$(dirname "$0")/../.."
commands=$(sed -n '/^helm install/,/^```/p' README.md | sed '$d')
bash -exc "${commands:?the README has no quick start}"
[[ ${1:-} == --only ]] && exit
echo "The cluster is up, and this shell has kubectl, helm and docker for it. Try: kubectl get unilrc; docker kill unilrc-worker2"
echo 'Leaving the shell removes the cluster.'
if [[ -t 0 ]]; then bash || true; else sleep infinity; fi
