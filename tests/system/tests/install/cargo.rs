//! `cargo install`, from a git URL.

use ipxtests::Lan;

use crate::fixture::{
    CACHE, build, check_demo, check_exports, fetch_with, installed_node, ipx_with_cache,
    make_build_directory, web_server,
};

/// The repository holds the working tree. Cargo gets a home of its own, so that its clone goes too.
const INSTALL: &str = r#"
    mkdir gone gone/home
    git init -q --bare gone/ipxtap.git
    snapshot() { git --git-dir gone/ipxtap.git --work-tree "$ROOT" -c user.name=test -c user.email=test@ipxtap.invalid "$@"; }
    snapshot add --all
    snapshot commit -q --no-gpg-sign --no-verify -m snapshot

    for shared in registry config.toml; do
        [ ! -e "${CARGO_HOME:-$HOME/.cargo}/$shared" ] || ln -s "${CARGO_HOME:-$HOME/.cargo}/$shared" gone/home
    done
    export CARGO_HOME="$PWD/gone/home" CARGO_TARGET_DIR="$PWD/gone/target"
    # Optimising would take minutes.
    export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=256
    cargo install --locked --git "file://$PWD/gone/ipxtap.git" ipxtap ipxtools --root .
    rm -rf gone
"#;

#[test]
fn the_programs_work_once_the_checkout_is_deleted() {
    let lan = Lan::default();
    let root = lan.path("root");
    make_build_directory(&root);
    build(&root, INSTALL);
    check_demo(&root.join("bin/ipx"));

    let node = installed_node(&lan, &root.join("bin/ipxtap"));
    let _server = web_server(&lan);
    let library = fetch_with(&mut ipx_with_cache(&lan, &node, &root.join("bin/ipx")));
    check_exports(&lan.path("cache").join(library.strip_prefix(CACHE).unwrap()));
}
