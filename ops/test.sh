#!/usr/bin/env bash
# Lints everything and runs every test that needs no root. Installs the Debian packages it lacks.
set -euo pipefail
cd "$(dirname "$0")/.."

ops/install-packages.sh chromium chromium-driver curl faketime ffmpeg fio libvips-tools nginx-light \
    openssl pgbouncer postgresql prometheus shellcheck strace systemd varnish wrk

shellcheck ops/*.sh .ci/run
ops/lint-dashboard.sh
ops/install-s3-clients.sh
cargo fmt --all --check
cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
# With the tests' dependencies too, or their features would have most crates compiled a second time.
tested=(--locked --workspace --exclude hayloft-fuzz --all-features)
cargo build "${tested[@]}" --all-targets
cargo test "${tested[@]}"
cargo test "${tested[@]}" --test outside
