# Sourced by the release's steps. REGISTRY is where the image and the chart go, such as registry.example/team.
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
: "${REGISTRY:?must name a registry and a path in it}"
version=$(node -p 'require("./package.json").version')
image=$REGISTRY/unilrc:$version
out=build/release

fail() {
  echo "$1" >&2
  exit 1
}
