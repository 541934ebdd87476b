# Publishes a tag such as v0.2.0. The logic is in .ci/release.
#
# The repository variable IMAGE_REPOSITORY names the image, as HOST/OWNER/NAME. For GitHub's own
# registry that is all. Any other needs the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

env:
  IMAGE_REPOSITORY: ${{ vars.IMAGE_REPOSITORY }}

jobs:
  image:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: .ci/release check "$GITHUB_REF_NAME"
      - name: Build the image, and run its demo
        run: |
          docker build --tag coopcache:release .
          docker run --rm --network none coopcache:release demo --once
          docker save --output image-${{ matrix.architecture }}.tar coopcache:release
      - uses: actions/upload-artifact@v4
        with:
          name: image-${{ matrix.architecture }}
          path: image-${{ matrix.architecture }}.tar
          retention-days: 1

  publish:
    needs: image
    # The runner's image has buildah, gh, helm, jq and rustup.
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          pattern: image-*
          merge-multiple: true
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Install Rust
        run: |
          rustup toolchain install 1.95 --profile minimal
          rustup default 1.95
      - run: .ci/release assets "$GITHUB_REF_NAME" assets image-amd64.tar image-arm64.tar
      - name: Push the image
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER || github.actor }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          buildah login --username "$REGISTRY_USER" --password-stdin "${IMAGE_REPOSITORY%%/*}" <<<"$REGISTRY_PASSWORD"
          .ci/release push "$GITHUB_REF_NAME" image-amd64.tar image-arm64.tar
      - name: Create the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" assets/* --verify-tag --generate-notes
