name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tox:
    name: ${{ matrix.env }}
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { env: oldestdeps, python: "3.11" }
          - { env: newestdeps, python: "3.13" }
          - { env: noextras, python: "3.12" }
          - { env: codestyle, python: "3.11" }
          - { env: build_docs, python: "3.12" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the version comes from the history
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install the programs that some tests compare with
        if: matrix.env == 'newestdeps'
        run: sudo apt-get update && sudo apt-get install -y psfex source-extractor
      - run: pip install tox
      - run: tox -e ${{ matrix.env }}
