#!/usr/bin/env bash
# Runs a Directory, Stores and a Cache on this machine until Ctrl-C.
# Usage: ops/local-cluster.sh [STORES [FOLDER]]. Flags come from HAYLOFT_* variables.
# HOST, PORT, ADMIN_PORT, S3_PORT and STORE_PORT, which is the first Store's, say where they listen.
set -euo pipefail

stores=${1:-3}
folder=${2:-./data}
host=${HOST:-127.0.0.1}
port=${PORT:-8080}
admin_port=${ADMIN_PORT:-8090}
store_port=${STORE_PORT:-8100}
if [[ -z ${HAYLOFT:-} ]]; then
    cargo build --release --package hayloft --manifest-path "$(dirname "$0")/../Cargo.toml"
    HAYLOFT=$(dirname "$0")/../target/release/hayloft
fi

mkdir -p "$folder"
export HAYLOFT_SECRET_FILE=$folder/secret
[[ -s $HAYLOFT_SECRET_FILE ]] || (umask 077 && od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$HAYLOFT_SECRET_FILE")

started=()
start() {
    "$HAYLOFT" "${@:2}" >>"$folder/$1.log" 2>&1 &
    started+=($!)
    echo "$1 is process $!, and logs to $folder/$1.log"
}
trap 'kill "${started[@]}" 2>/dev/null; wait' EXIT

directory=http://$host:$admin_port
start directory directory --data "$folder" --listen "$host:$admin_port"
for ((n = 1; n <= stores; n++)); do
    start "store-$n" store --directory "$directory" --data "$folder/store-$n" \
        --listen "$host:$((store_port + n - 1))" --rack "r$n"
done
start cache cache --directory "$directory" --listen "$host:$port" ${S3_PORT:+--s3-listen "$host:$S3_PORT"}
echo "Photos are at http://$host:$port, and the admin API at $directory. The token is in $HAYLOFT_SECRET_FILE."
wait
