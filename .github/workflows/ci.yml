name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.name }} JAX
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: oldest
            python: "3.11"
            pins: jax==0.7.2 jaxlib==0.7.2 lineax==0.1.0 llvmlite==0.44.0
          - name: newest
            python: "3.14"
            pins: ""
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: PYTHON=python .ci/run ${{ matrix.pins }}

  wheels:
    name: Wheels on every platform
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip install uv && .ci/wheels

  census:
    name: Compile for ${{ matrix.platform }}
    runs-on: ubuntu-latest
    # A TPU emulates float64, and takes minutes to compile each case in it.
    timeout-minutes: 360
    strategy:
      fail-fast: false
      matrix:
        platform: [cuda, tpu]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: sudo env "PATH=$PATH" .ci/census ${{ matrix.platform }}
