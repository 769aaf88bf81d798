name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  test:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          # The linters are set for the oldest Python, so they run once, there.
          - { os: ubuntu-latest, python: "3.11", command: .ci/run }
          - { os: ubuntu-latest, python: "3.13" }
          - { os: macos-latest, python: "3.13" }
          - { os: windows-latest, python: "3.13" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install OpenGL for napari
        if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v3
        with:
          pyvista: false
      - run: bash ${{ matrix.command || 'scripts/test --quiet --numprocesses auto' }}
        env:
          PYTHON: python

  install:
    name: Install (${{ matrix.checks }})
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        checks: [wheel sdist git demo platforms, lowest]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The script clones the checkout.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: scripts/check-install ${{ matrix.checks }}
