#!/usr/bin/env bash
# Runs the simulation of whole clusters on a seed or on FIRST..LAST. --help lists the other arguments.
set -euo pipefail
cd "$(dirname "$0")/.."

exec cargo run --locked --profile simulation --package hayloft-simulation -- "$@"
