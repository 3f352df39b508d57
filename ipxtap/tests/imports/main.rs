//! Checks that the product's modules have no circular imports, so that the code can be read from
//! the bottom up.
//!
//! The rule is checked among the *members* of each folder, which are its files, its subfolders and
//! its own `mod.rs` or `lib.rs`. A file that continues the `impl` of a type in `mod.rs` counts as
//! part of `mod.rs`. Test code is exempt, because a part's tests may use the modules above that
//! part.

mod modules;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use modules::{Crate, ModulePath};

const CRATE_ROOTS: [&str; 11] = [
    "ipxtap/src/lib.rs",
    "libipxsock/client/src/lib.rs",
    "libipxsock/control/src/lib.rs",
    "libipxsock/executable/src/lib.rs",
    "libipxsock/itot/src/lib.rs",
    "libipxsock/preload/src/lib.rs",
    "stack/address/src/lib.rs",
    "stack/itot/src/lib.rs",
    "stack/src/lib.rs",
    "stack/wan/src/lib.rs",
    "tools/src/main.rs",
];

#[test]
fn no_module_imports_in_a_circle() {
    let mut report = String::new();
    for root in CRATE_ROOTS {
        for import in circular_imports(&Path::new("..").join(root)) {
            report += &format!("{root}: {import}\n");
        }
    }
    assert!(report.is_empty(), "circular imports:\n{report}");
}

#[test]
fn a_circle_is_found_however_its_paths_are_written() {
    for import in [
        "use super::b::B;",
        "use crate::folder::{b::{B as Renamed}};",
        "use crate::Exported;",
        "use super::b::*;",
        "fn f() { use super::b::B; }",
        "fn f() { drop(vec![super::b::B]); }",
    ] {
        assert_eq!(
            circles_when_a_has(import),
            ["folder::a -> folder::b", "folder::b -> folder::a"],
            "{import}"
        );
    }
}

#[test]
fn test_code_and_comments_make_no_circle() {
    for text in [
        "#[cfg(test)] mod tests { use super::super::b::B; }",
        "/// See [`super::b::B`].\nfn f() {}",
    ] {
        assert_eq!(circles_when_a_has(text), [""; 0], "{text}");
    }
}

/// The circles in a crate where `folder::b` imports `folder::a`, and `a` contains `text`.
fn circles_when_a_has(text: &str) -> Vec<String> {
    let source = tempfile::tempdir().unwrap();
    fs::create_dir(source.path().join("folder")).unwrap();
    for (file, text) in [
        ("lib.rs", "mod folder; pub use folder::b::B as Exported;"),
        ("folder/mod.rs", "mod a; pub mod b;"),
        ("folder/a.rs", &format!("pub struct A; {text}")),
        ("folder/b.rs", "use super::a::A; pub struct B;"),
    ] {
        fs::write(source.path().join(file), text).unwrap();
    }
    circular_imports(&source.path().join("lib.rs"))
}

/// The imports between members of one folder that are part of a circle.
fn circular_imports(root: &Path) -> Vec<String> {
    let krate = Crate::read(root);
    let edges: BTreeSet<_> = krate
        .imports()
        .filter_map(|(from, to)| between_members(&krate, &from, &to))
        .collect();
    let name = |module: &ModulePath| match module.is_empty() {
        true => "crate".to_owned(),
        false => module.join("::"),
    };
    edges
        .iter()
        .filter(|(from, to)| reaches(&edges, to, from))
        .map(|(from, to)| format!("{} -> {}", name(from), name(to)))
        .collect()
}

/// An import, as seen in the innermost folder that holds both of its ends.
fn between_members(
    krate: &Crate,
    from: &ModulePath,
    to: &ModulePath,
) -> Option<(ModulePath, ModulePath)> {
    let depth = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    let member = |module: &ModulePath| match module.get(..=depth) {
        Some(child) if !krate.continues_parent(child) => child.to_vec(),
        _ => module[..depth].to_vec(),
    };
    Some((member(from), member(to))).filter(|(from, to)| from != to)
}

fn reaches(edges: &BTreeSet<(ModulePath, ModulePath)>, from: &ModulePath, to: &ModulePath) -> bool {
    let mut seen = BTreeSet::from([from]);
    let mut pending = vec![from];
    while let Some(module) = pending.pop() {
        let imported = edges.iter().filter(|edge| edge.0 == *module);
        pending.extend(imported.map(|edge| &edge.1).filter(|&m| seen.insert(m)));
    }
    seen.contains(to)
}
