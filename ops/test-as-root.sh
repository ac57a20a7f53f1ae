#!/usr/bin/env bash
# Cuts the power to real file systems and fills them, on loop devices. Needs root.
set -euo pipefail
cd "$(dirname "$0")/.."

if ((EUID != 0)); then
    echo "This mounts file systems, so run it as root." >&2
    exit 1
fi
ops/install-packages.sh btrfs-progs e2fsprogs fuse3 rclone strace xfsprogs
cargo test --locked --workspace --all-features --test root -- --nocapture --test-threads 1 "$@"
