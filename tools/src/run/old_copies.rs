//! Clears away the copies of the library that other versions of `ipx` have unpacked.

use std::cmp::Reverse;
use std::path::Path;
use std::{fs, io};

/// How many of the newest stay though unused: a second `ipx` may be about to preload one.
const ALWAYS_KEPT: usize = 2;

/// Leaves `own`, and any copy that a running program has loaded. That program's children inherit
/// its path, and without the file they would run on IP.
pub fn remove(directory: &Path, own: &str) -> io::Result<()> {
    let mut unused = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("libipxsock-") && name.ends_with(".so") && name != own {
            unused.push((Reverse(entry.metadata()?.modified()?), name));
        }
    }
    unused.sort();
    unused.drain(..ALWAYS_KEPT.min(unused.len()));
    if unused.is_empty() {
        return Ok(());
    }

    // Where no `/proc` is mounted, every copy would seem unused.
    fs::metadata("/proc/self/maps")?;
    for process in fs::read_dir("/proc")? {
        let maps = fs::read(process?.path().join("maps")).unwrap_or_default();
        let maps = String::from_utf8_lossy(&maps);
        unused.retain(|(_, name)| !maps.contains(name));
    }
    (unused.iter()).try_for_each(|(_, name)| fs::remove_file(directory.join(name)))
}
