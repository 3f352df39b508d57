//! How `ipx run` chooses the preload library for a 32-bit program. Building the real one needs
//! another Rust target, so a library that only announces itself takes its place.

use std::path::PathBuf;

use ipxtests::{Lan, Run, built};

fn build(lan: &Lan, name: &str, source: &str, flags: &[&str]) -> PathBuf {
    let (source, output) = (lan.file(&format!("{name}.c"), source), lan.path(name));
    let mut gcc = lan.host.command("gcc");
    gcc.arg("-m32").args(flags).arg(source).arg("-o");
    gcc.arg(&output).succeeds();
    output
}

fn program(lan: &Lan) -> PathBuf {
    build(lan, "game", include_str!("programs/open_af_ipx.c"), &[])
}

#[test]
fn a_32_bit_program_gets_its_own_library_directly_and_as_a_child() {
    let lan = Lan::default();
    let (node, program) = (lan.node(1), program(&lan));
    let source = include_str!("programs/announce.c");
    let library = build(&lan, "libipxsock.so", source, &["-shared", "-fPIC"]);
    for wrapper in [&[][..], &["env", "-i"]] {
        let mut run = node.run(wrapper);
        run.env("IPX_LIBRARY_I386", &library).arg(&program);
        let finished = run.start().finish();
        assert!(finished.stdout.starts_with(b"preloaded\n"), "{wrapper:?}");
        assert_eq!(finished.stderr, "");
    }
    let mut run = node.run(&[]);
    run.env("IPX_LIBRARY_I386", built("libipxsock.so"));
    let error = run.arg(&program).start().fails(1);
    assert!(error.contains("not a 32-bit ELF file"), "{error}");
}

#[test]
fn without_that_library_an_af_ipx_program_is_told_to_build_it() {
    let lan = Lan::default();
    let node = lan.node(1);
    let said = node.run(&[]).arg(program(&lan)).start().finish().stderr;
    assert!(
        said.contains("no AF_IPX without the library for i386") && !said.contains("--netns"),
        "{said}"
    );
}
