//! The contents of the Debian package, unpacked without installing it.

use std::path::PathBuf;
use std::process::Command;

use ipxtests::{Lan, Run};

use crate::fixture::{PACKAGE, check_demo, check_exports, fetch_with, installed_node, web_server};

/// Unpacks the package, and returns the path of its `usr` directory.
fn unpack(lan: &Lan) -> PathBuf {
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.arg("-x").arg(&*PACKAGE).arg(lan.path("root"));
    dpkg.succeeds();
    lan.path("root/usr")
}

#[test]
fn lintian_finds_nothing() {
    let mut lintian = Command::new("lintian");
    lintian.args(["--allow-root", "--fail-on", "error,warning"]);
    let finished = lintian.arg(&*PACKAGE).start().finish();
    assert_eq!(String::from_utf8_lossy(&finished.stdout), "");
    assert!(finished.status.success(), "{}", finished.stderr);
}

#[test]
fn the_programs_and_the_library_work_where_they_are_unpacked() {
    let lan = Lan::default();
    let usr = unpack(&lan);
    check_demo(&usr.join("bin/ipx"));

    let (node, _server) = (
        installed_node(&lan, &usr.join("bin/ipxtap")),
        web_server(&lan),
    );
    let mut ipx = node.host.command(usr.join("bin/ipx"));
    let library = fetch_with(ipx.env("IPX_CONTROL", &node.control));
    assert!(library.starts_with(&usr), "{library:?}");
    assert!(library.ends_with("libipxsock.so.0"), "{library:?}");
    check_exports(&library);

    let mut fetch = node.host.shell(include_str!("programs/build_c_example.sh"));
    fetch.arg("sh").arg(&usr).env("IPX_CONTROL", &node.control);
    fetch.env("LD_LIBRARY_PATH", library.with_file_name(""));
    let said = fetch.succeeds();
    let start = concat!(env!("CARGO_PKG_VERSION"), "\nHTTP/1.0 200 OK");
    assert!(said.starts_with(start) && said.ends_with("hello"), "{said}");
}

#[test]
fn the_dissector_reads_the_demo() {
    let lan = Lan::default();
    let mut tshark = lan.host.shell(include_str!("programs/dissect_demo.sh"));
    assert_eq!(tshark.arg("sh").arg(unpack(&lan)).succeeds(), "GET\n");
}

#[test]
fn man_shows_each_page_with_its_examples_on_lines_of_their_own() {
    let lan = Lan::default();
    let pages = unpack(&lan).join("share/man");
    for (name, line) in [
        ("ipx", "ipx demo"),
        ("ipx-run", "ipx run -- python3 -m http.server"),
        ("ipx-run", "ipx run [OPTIONS] <COMMAND>..."),
        ("ipx-run", "ipx replaces itself with the program"),
        ("ipx-itot-listen", "--echo"),
        ("ipxtap", "ipxtap --link ether:eth0 --name alpha"),
        ("ipxtap.toml", "[[link]]"),
        ("libipxsock", "#include <ipxsock.h>"),
        ("ipx_pton", "#include <ipxsock.h>"),
    ] {
        let mut man = lan.host.command("man");
        let page = man.arg("-M").arg(&pages).arg(name).succeeds();
        let mut lines = page.lines().map(str::trim_start);
        assert!(lines.any(|shown| shown.starts_with(line)), "{page}");
        assert!(page.contains(concat!("ipxtap ", env!("CARGO_PKG_VERSION"))));
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let lan = Lan::default();
    let completions = unpack(&lan).join("share/bash-completion/completions");
    let script = include_str!("programs/complete.bash");
    for (typed, offered) in [
        (&["ipx", "ru"][..], "run\n"),
        (&["ipx", "run", "--on"], "--only-ipx\n"),
        (&["ipxtap", "--gr"], "--group\n"),
    ] {
        let mut bash = lan.host.command("bash");
        bash.args(["-c", script]).arg(&completions).args(typed);
        assert_eq!(bash.succeeds(), offered);
    }
}
