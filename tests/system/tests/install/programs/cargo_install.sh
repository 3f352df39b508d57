#!/bin/sh
# Runs `cargo install` into the current directory, from a git repository that holds a snapshot of
# the working tree $ROOT. Then deletes the repository and everything that was built from it.
set -e

# Everything in `gone` is deleted at the end.
mkdir gone gone/home
git init -q --bare gone/ipxtap.git
snapshot() {
    git --git-dir gone/ipxtap.git --work-tree "$ROOT" -c user.name=test -c user.email=test@ipxtap.invalid "$@"
}
snapshot add --all
snapshot commit -q --no-gpg-sign --no-verify -m snapshot

# Cargo gets a temporary home, so that its clone of the repository is deleted too.
for shared in registry config.toml; do
    [ ! -e "${CARGO_HOME:-$HOME/.cargo}/$shared" ] || ln -s "${CARGO_HOME:-$HOME/.cargo}/$shared" gone/home
done
export CARGO_HOME="$PWD/gone/home" CARGO_TARGET_DIR="$PWD/gone/target"

# An optimised build would take minutes.
export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=256
cargo install --locked --git "file://$PWD/gone/ipxtap.git" ipxtap ipxtools --root .
rm -rf gone
