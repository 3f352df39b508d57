//! Deletes the copies of the preload library that other versions of `ipx` have unpacked.

use std::cmp::Reverse;
use std::path::Path;
use std::{fs, io};

/// Besides our own copy, this many of the newest are kept even if unused, because another `ipx` may
/// be about to preload one.
const ALWAYS_KEPT: usize = 2;

/// Deletes old copies in `directory`, except our own, whose file name is `own`, and those that a
/// running process has mapped. The children of such a process inherit the path in `LD_PRELOAD`, and
/// without the file they would run without IPX.
pub fn remove(directory: &Path, own: &str) -> io::Result<()> {
    let mut candidates = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("libipxsock-") && name.ends_with(".so") && name != own {
            candidates.push((Reverse(entry.metadata()?.modified()?), name));
        }
    }
    candidates.sort();
    candidates.drain(..ALWAYS_KEPT.min(candidates.len()));
    if candidates.is_empty() {
        return Ok(());
    }

    // Fail if `/proc` is not mounted, because every copy would seem unused.
    fs::metadata("/proc/self/maps")?;
    for process in fs::read_dir("/proc")? {
        let maps = fs::read(process?.path().join("maps")).unwrap_or_default();
        let maps = String::from_utf8_lossy(&maps);
        candidates.retain(|(_, name)| !maps.contains(name));
    }
    (candidates.iter()).try_for_each(|(_, name)| fs::remove_file(directory.join(name)))
}
