#!/usr/bin/env bash
# Prints manifests/install.yaml, or its like for another copy of the chart. It builds Helm from Go modules if there is none.
set -euo pipefail
cd "$(dirname "$0")/.."
source test/e2e/testbed/env.sh
command -v helm >/dev/null || "$here/tools.sh" helm
cat <<YAML
# Made from charts/unilrc by \`npm run generate\`. Do not edit.
apiVersion: v1
kind: Namespace
metadata:
  name: unilrc-system
  labels: { pod-security.kubernetes.io/enforce: privileged }
  # It has the certificates, and the pods that serve mounted volumes.
  annotations: { argocd.argoproj.io/sync-options: 'Prune=false,Delete=false', kustomize.toolkit.fluxcd.io/prune: disabled }
YAML
helm template unilrc "${1:-charts/unilrc}" --namespace unilrc-system
