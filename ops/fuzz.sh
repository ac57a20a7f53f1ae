#!/usr/bin/env bash
# Fuzzes the parsers of volume files, the log and S3 requests with libFuzzer. Usage: ops/fuzz.sh [SECONDS [TARGET...]]
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=${1:-300}
targets=("${@:2}")
((${#targets[@]})) || targets=(record superblock index parity log_segment log_snapshot s3)
work=$PWD/target/fuzz
host=$(rustc --print host-tuple)

ops/install-packages.sh g++
HAYLOFT_FUZZ_CORPUS=$work/corpus cargo test --locked --package hayloft-volumes --package hayloft-log \
    --package hayloft-cache --lib fuzzing
coverage=(level=4 inline-8bit-counters pc-table trace-compares)
RUSTFLAGS="--cfg fuzzing -Cpasses=sancov-module ${coverage[*]/#/-Cllvm-args=-sanitizer-coverage-}" \
    cargo build --locked --profile fuzz --package hayloft-fuzz --target "$host" --target-dir "$work"

for target in "${targets[@]}"; do
    "$work/$host/fuzz/$target" -max_total_time="$seconds" -max_len=2048 -timeout=10 \
        -artifact_prefix="$work/$target-" "$work/corpus/$target"
done
