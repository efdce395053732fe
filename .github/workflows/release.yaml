name: release
on:
  push: { tags: ['v*'] }
permissions: { contents: read }
jobs:
  test:
    uses: ./.github/workflows/ci.yaml
  macos:
    runs-on: macos-14
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 24 }
      - run: npm ci --ignore-scripts
      - run: CXX='c++ -arch arm64' node scripts/build-addon.js arm64 build/addons/darwin-arm64.node
      - run: CXX='c++ -arch x86_64' node scripts/build-addon.js x64 build/addons/darwin-x64.node
      - uses: actions/upload-artifact@v4
        with: { name: addons, path: build/addons/*.node }
  release:
    needs: [test, macos]
    runs-on: ubuntu-24.04
    # The addon must need no newer C library than the image has.
    container: { image: 'node:24-bookworm', options: --privileged }
    permissions: { contents: write, packages: write, id-token: write }
    defaults: { run: { shell: bash } }
    env: { STORAGE_DRIVER: vfs, BUILDAH_ISOLATION: chroot, GH_TOKEN: '${{ github.token }}' }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: { name: addons, path: build/addons }
      - uses: azure/setup-helm@v4
      - run: |
          apt-get update
          apt-get install -y --no-install-recommends buildah skopeo gh g++-aarch64-linux-gnu qemu-user-static
          mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
          cat /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
          echo "REGISTRY=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >>"$GITHUB_ENV"
      - run: scripts/release/check.sh "$GITHUB_REF_NAME"
      # npm checks this against the provenance that it adds.
      - run: npm pkg set "repository.url=git+$GITHUB_SERVER_URL/$GITHUB_REPOSITORY.git"
      - run: scripts/release/build.sh
      - run: |
          skopeo login --username "$GITHUB_ACTOR" --password-stdin "${REGISTRY%%/*}" <<<"$GH_TOKEN"
          helm registry login --username "$GITHUB_ACTOR" --password-stdin "${REGISTRY%%/*}" <<<"$GH_TOKEN"
          scripts/release/push.sh
      - run: npm publish ./build/release/*.npm.tgz
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --generate-notes build/release/{*.tgz,*.yaml,SHA256SUMS}
