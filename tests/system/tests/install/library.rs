//! Which copy of the C library `ipx run` loads after an upgrade, and which old copies it deletes.
//!
//! `ipx` has the preload library embedded in it, and unpacks a copy into a cache directory.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use ipxtests::{Lan, Run, built};

use crate::fixture::{CACHE, fetch_with, ipx_with_cache, web_server};

#[test]
fn old_copies_go_unless_they_are_recent_or_in_use() {
    let lan = Lan::default();
    let (node, _server) = (lan.node(1), web_server(&lan));
    let library = fs::read(built("libipxsock.so")).unwrap();
    let oldest_first = [
        "notes.txt",
        "libipxsock-used.so",
        "libipxsock-idle.so",
        "libipxsock-idle-too.so",
        "libipxsock-before-last.so",
        "libipxsock-last.so",
    ];
    for (day, name) in (1..).zip(oldest_first) {
        let file = File::open(lan.file(&format!("cache/{name}"), &library)).unwrap();
        let time = UNIX_EPOCH + Duration::from_secs(day * 86_400);
        file.set_modified(time).unwrap();
    }
    let mut old = node.run(&["sh", "-c", "echo running; sleep 600"]);
    old.env("IPX_LIBRARY", lan.path("cache/libipxsock-used.so"));
    let _old = old.start().wait_for("running");

    let own = fetch_with(&mut ipx_with_cache(&lan, &node, &built("ipx")));
    let own = own.strip_prefix(CACHE).unwrap();
    assert!(!oldest_first.contains(&own.to_str().unwrap()));
    let gone = (oldest_first.into_iter()).filter(|name| !lan.path("cache").join(name).exists());
    assert_eq!(Vec::from_iter(gone), oldest_first[2..4]);
}

#[test]
fn a_copy_that_was_installed_by_hand_serves_only_where_none_can_be_unpacked() {
    let lan = Lan::default();
    let (node, _server) = (lan.node(1), web_server(&lan));
    let mut install = node
        .host
        .shell(r#"install -Dt /run/bin "$0"; install -Dt /run/lib "$1""#);
    install.args(["ipx", "libipxsock.so"].map(built)).succeeds();
    let own = fetch_with(&mut ipx_with_cache(&lan, &node, "/run/bin/ipx".as_ref()));
    assert!(own.starts_with(CACHE), "{own:?}");

    let mut ipx = node.host.shell(include_str!("programs/without_cache.sh"));
    ipx.arg("sh").env("IPX_CONTROL", &node.control);
    assert_eq!(fetch_with(&mut ipx).as_os_str(), "/run/lib/libipxsock.so");
}
