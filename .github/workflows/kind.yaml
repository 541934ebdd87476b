# The cluster tests on an image that Docker built from the real base, which .ci/run cannot do.
name: kind

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: kind-${{ github.ref }}
  cancel-in-progress: true

jobs:
  cluster:
    # The runner's image has docker, kind, kubectl, helm and rustup.
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Install Rust and promtool
        run: |
          rustup toolchain install 1.95 --profile minimal
          rustup default 1.95
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends prometheus
      - name: Run the cluster tests
        run: e2e/kind
