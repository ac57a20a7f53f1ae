#!/usr/bin/env bash
# Builds target/hayloft-VERSION-TARGET.tar.gz, which runs on machines like this one.
set -euo pipefail
cd "$(dirname "$0")/.."

cargo build --release --locked
target=${CARGO_TARGET_DIR:-target}
hayloft=$target/release/hayloft
name=$("$hayloft" --version | tr ' ' -)-$(rustc --print host-tuple)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir -p "$work/$name"/{bin,completions,ops}
install --strip "$hayloft" "$hayloft-loadtest" "$work/$name/bin"
"$hayloft" completions bash >"$work/$name/completions/hayloft.bash"
"$hayloft" completions fish >"$work/$name/completions/hayloft.fish"
"$hayloft" completions zsh >"$work/$name/completions/_hayloft"
cp -r README.md CHANGELOG.md CONTRIBUTING.md LICENSE-* docs "$work/$name"
cp -r ops/{cdn,hayloft.toml,monitoring,systemd} "$work/$name/ops"

# The licences of the crates that are linked in.
cargo tree --locked --edges normal --prefix none --format '{p}' |
    awk '!/^hayloft/ && NF { print $1 "-" substr($2, 2) }' | sort -u | while read -r crate; do
    mkdir -p "$work/$name/licences/$crate"
    for source in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate"; do
        # The second level has those of the C libraries that a crate carries.
        (cd "$source" && find . -maxdepth 2 -type f \
            \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' -o -name README.ijg \) \
            -exec cp --parents -t "$work/$name/licences/$crate" {} +)
    done
done

tar --create --gzip --owner=0 --group=0 --file "$target/$name.tar.gz" --directory "$work" "$name"
echo "$target/$name.tar.gz"
