#!/usr/bin/env bash
# Gathers in build/stage all that the container image holds of ours. With ARCH, x64 or arm64, Debian's compiler for
# that is used, and its addon is kept in build/addons.
set -euo pipefail
cd "$(dirname "$0")/.."
node scripts/setup.js
addon=build/unilrc.node
if [[ -n ${1:-} ]]; then
  declare -A triplets=([x64]=x86_64-linux-gnu [arm64]=aarch64-linux-gnu)
  export CXX=${triplets[$1]:?the architecture is x64 or arm64}-g++
  addon=build/addons/linux-$1.node
  node scripts/build-addon.js "$1" "$addon"
fi
stage=build/stage
rm -rf $stage
mkdir -p $stage/{bin,build,dist}
# The holder is linked statically, so that it needs nothing from the image while it runs.
${CXX:-c++} -std=c++17 -O2 -Wall -Wextra -static -s native/device-proxy/*.cc -o $stage/bin/unilrc-holder
cp -r LICENSE package.json proto $stage/
cp -r dist/cli $stage/dist/
cp $addon $stage/build/unilrc.node
cp build/libraries/lz4/lib/LICENSE $stage/build/LICENSE.lz4
cp build/libraries/zstd/LICENSE $stage/build/LICENSE.zstd
ln -s ../dist/cli/main.js $stage/bin/unilrc

# A pod compiles nothing, so it does without the packages for that. zod is in the bundle.
needed=(@kubernetes/client-node pino prom-client commander yaml reflect-metadata @peculiar/x509 @grpc/grpc-js @grpc/proto-loader)
query=$(printf ':root > [name="%s"], :root > [name="%s"] *, ' $(printf '%s\n' "${needed[@]}" | sed p))
npm query "${query%, }" | node -p 'JSON.parse(fs.readFileSync(0)).map(({ location }) => location).join("\n")' |
  xargs cp -r --parents -t $stage
# Most of the Kubernetes client's bytes are type declarations and source maps.
find $stage/node_modules/@kubernetes \( -name '*.d.ts' -o -name '*.map' \) -delete
