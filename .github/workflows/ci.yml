name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    # .ci/run installs Chromium and PostgreSQL under Debian's names.
    container: python:3.11-bookworm
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  # What differs between systems and Pythons: installing, reading files, the compiled layers, and the commands.
  platforms:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: windows-latest, python: "3.12" }
          - { os: macos-latest, python: "3.12" }
          - { os: ubuntu-latest, python: "3.x" } # the newest release
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      # As users install it, with the newest versions that pyproject.toml allows.
      - run: python -m pip install ".[test]"
      - run: torchhydro forecast data.example=fulda --plot forecast.png
      - run: torchhydro train data.example=fulda model.head=linear out=runs/fulda
      - run: torchhydro predict runs/fulda --json
      - run: torchhydro decompose data.example=fulda "model.layers=[ssa]" out=runs/parts
      - run: >-
          python -m pytest --numprocesses 2 -m "not slow" tests/reading tests/morning tests/test_saved_runs.py
          tests/machines/test_windows.py tests/layers/test_kernel_cache.py
        env:
          PYTHONUTF8: "1" # the tests write their made-up files without naming an encoding
