//! Imports point one way, in every crate of the product.

use std::fs;
use std::path::{Path, PathBuf};

/// Each crate's modules from the bottom up. One may name only those that come before it.
const STACK: &str = "support wire link network endpoint tcp udp spx gateway stack";
const DAEMON: &str = "
    parse host state context device capture links sockets gateway control keeper settings daemon";
const CONTROL: &str = "
    codec address failure descriptor attachments setting status listing policy location passing
    key spec label header pair keeping network message session handover";
const CLIENT: &str = "error tcp udp client";
const ITOT: &str = "address notation wait socket driver shared seats connection listener";
const PRELOAD: &str = "base process sockets direct names calls";
const TOOLS: &str = "
    seconds table well_known interrupt node place
    capture cat demo forward itot manuals ping routes run services sockets status";

#[test]
fn the_stacks_imports_point_down() {
    check("../stack/src/lib.rs", STACK);
}

#[test]
fn the_daemons_imports_point_down() {
    check("src/lib.rs", DAEMON);
}

#[test]
fn the_libraries_imports_point_down() {
    check("../libipxsock/control/src/lib.rs", CONTROL);
    check("../libipxsock/client/src/lib.rs", CLIENT);
    check("../libipxsock/itot/src/lib.rs", ITOT);
    check("../libipxsock/preload/src/lib.rs", PRELOAD);
}

#[test]
fn the_tools_imports_point_down() {
    check("../tools/src/main.rs", TOOLS);
}

fn check(root: &str, order: &str) {
    let source = Path::new(root).parent().unwrap();
    let order: Vec<_> = order.split_whitespace().collect();
    let root = fs::read_to_string(root).unwrap();
    let rank = |name: &str| order.iter().position(|module| *module == name);
    // A name that the crate's root passes on, such as `Stack`, counts as the module that it is from.
    let rank_of_export = |name: &str| {
        let mut exports = root.split("pub use ").skip(1).map(words);
        rank(exports.find(|export| export.contains(&name))?[0])
    };
    let mut upward = Vec::new();
    for file in files(source) {
        let top = file.strip_prefix(source).unwrap().iter().next().unwrap();
        let module = top.to_str().unwrap().trim_end_matches(".rs");
        // A part's tests may drive it through the front door.
        if ["lib", "main"].contains(&module) || file.ends_with("tests.rs") {
            continue;
        }
        let own = rank(module).unwrap_or_else(|| panic!("give {module} its place in {}", file!()));
        let text = fs::read_to_string(&file).unwrap();
        let code: String = text
            .lines()
            .take_while(|line| *line != "mod tests {")
            .filter_map(|line| line.split("//").next())
            .collect();
        for path in code.split("crate::").skip(1).map(words) {
            let names = match path[0] {
                "{" => &path[1..],
                _ => &path[..1],
            };
            for name in names {
                if rank(name).or_else(|| rank_of_export(name)) > Some(own) {
                    upward.push(format!("{} names crate::{name}", file.display()));
                }
            }
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

/// The names in the first statement of `code`, after a brace if it starts with one.
fn words(code: &str) -> Vec<&str> {
    let statement = code.split(';').next().unwrap();
    let names = statement.split(|c: char| !c.is_alphanumeric() && c != '_');
    let brace = code.starts_with('{').then_some("{");
    brace
        .into_iter()
        .chain(names.filter(|name| !name.is_empty()))
        .collect()
}

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| files(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.into()],
    }
}
