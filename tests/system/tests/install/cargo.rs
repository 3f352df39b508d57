//! Installing with `cargo install` from a git URL.

use ipxtests::Lan;

use crate::fixture::{
    CACHE, check_demo, check_exports, fetch_with, installed_node, ipx_with_cache,
    make_build_directory, run_as_build_user, web_server,
};

#[test]
fn the_programs_work_once_the_checkout_is_deleted() {
    let lan = Lan::default();
    let root = lan.path("root");
    make_build_directory(&root);
    run_as_build_user(&root, include_str!("programs/cargo_install.sh"));
    check_demo(&root.join("bin/ipx"));

    let node = installed_node(&lan, &root.join("bin/ipxtap"));
    let _server = web_server(&lan);
    let library = fetch_with(&mut ipx_with_cache(&lan, &node, &root.join("bin/ipx")));
    check_exports(&lan.path("cache").join(library.strip_prefix(CACHE).unwrap()));
}
