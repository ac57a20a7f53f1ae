#!/usr/bin/env bash
# Builds an earlier release from the history, and tries this one on its data, its commands and its cluster.
# Usage: ops/test-upgrade.sh [COMMIT]. Left out, that is release 0.1.0.
set -euo pipefail
cd "$(dirname "$0")/.."

commit=$(git rev-parse --verify "${1:-49bd154a483590fd01f7605145d01a5050c87a3f}^{commit}")
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
earlier=$target/releases/$commit
if [[ ! -x $earlier/hayloft ]]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    git archive "$commit" | tar --extract --touch --directory "$work"
    cargo build --locked --package hayloft --manifest-path "$work/Cargo.toml" --target-dir "$earlier/build"
    mv "$earlier/build/debug/hayloft" "$earlier"
    rm -r "$earlier/build"
fi
HAYLOFT_EARLIER=$earlier/hayloft cargo test --locked --workspace --all-features --test upgrade
