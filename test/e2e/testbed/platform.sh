#!/usr/bin/env bash
# Builds the named platform's controller, unless it is in the cache already, and prints where its module is.
# Of one that is listed with no package, only the CRDs are wanted.
# Each needs its own version of Kubernetes, and so is built by its own go.mod and not by the test bed's.
set -euo pipefail
source "$(dirname "$0")/env.sh"
declare -A programs=(
  [argocd]='github.com/argoproj/argo-cd/v3@v3.2.11 ./cmd'
  [kustomize-controller]='github.com/fluxcd/kustomize-controller@v1.9.6 .'
  [source-controller]='github.com/fluxcd/source-controller@v1.9.6'
  [karpenter]='sigs.k8s.io/karpenter@v1.14.1 ./kwok'
)
read -r module package <<<"${programs[$1]}"
mkdir -p "$cache/bin"
cd "$cache"
source=$(go mod download -json "$module" | node -p 'JSON.parse(fs.readFileSync(0)).Dir')
echo "$source"
[[ -x bin/$1 || -z $package ]] && exit
echo "building $1" >&2
# A module comes without the modules in its own folders, so their published versions are used.
sed '/=> \.\//d' "$source/go.mod" >"$1.mod"
install -m 644 "$source/go.sum" "$1.sum"
CGO_ENABLED=0 GOGC=400 go build -C "$source" -modfile "$cache/$1.mod" -mod=mod -trimpath \
  -gcflags='all=-N -l -dwarf=false' -ldflags '-s -w' -o "$cache/$1.partial" "$package"
mv "$1.partial" "bin/$1"
