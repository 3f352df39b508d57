//! Finds an installed copy of the preload library `libipxsock.so`, or unpacks the copy that is
//! embedded in `ipx`.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use ipxcontrol::location::path_variable;
use ipxexecutable::I386_LIBRARY_VARIABLE;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;
use tempfile::NamedTempFile;

use super::old_copies;

const EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libipxsock.so"));

/// The file name of the unpacked copy. It contains a hash of the contents, so that an upgrade does
/// not replace the copy that running programs use.
const UNPACKED_NAME: &str = concat!("libipxsock-", env!("LIBIPXSOCK_HASH"), ".so");

/// The Debian package's copy, which is always upgraded together with this executable. Like the
/// other paths below, this one is relative to the executable's directory.
const PACKAGED: &str = "../lib/ipxtap/libipxsock.so";

/// A manually installed copy. It may be older than this executable, so it is the last resort.
const MANUALLY_INSTALLED: &str = "../lib/libipxsock.so";

/// The environment variable that overrides the library's path.
const VARIABLE: &str = "IPX_LIBRARY";

/// The library for 32-bit x86, which the user builds and installs.
const I386_INSTALLED: &str = "../lib/ipxtap/i386/libipxsock.so";

/// The library to preload: `$IPX_LIBRARY` if set, else the package's copy, else the embedded one,
/// else a manually installed one.
pub fn path() -> anyhow::Result<PathBuf> {
    if let Some(given) = path_variable(VARIABLE) {
        return preloadable(&given).map_err(|error| {
            let given = given.display();
            anyhow!(
                "cannot preload {given} ({error}): unset {VARIABLE}, or set it to libipxsock.so"
            )
        });
    }
    if let Some(packaged) = installed(PACKAGED) {
        return Ok(packaged);
    }
    let mut failures = Vec::new();
    for directory in cache_directories() {
        match unpack(&directory) {
            Ok(path) => return Ok(path),
            Err(error) => failures.push(format!("{}: {error}", directory.display())),
        }
    }
    installed(MANUALLY_INSTALLED).with_context(|| {
        let failures = failures.join("; ");
        format!("cannot unpack libipxsock.so ({failures}): set {VARIABLE} to a copy of it")
    })
}

/// The library for 32-bit x86 programs, if there is one.
pub fn path_for_i386() -> anyhow::Result<Option<PathBuf>> {
    let Some(path) = path_variable(I386_LIBRARY_VARIABLE).or_else(|| installed(I386_INSTALLED))
    else {
        return Ok(None);
    };
    let check = || {
        let (path, mut start) = (preloadable(&path)?, [0; 5]);
        File::open(&path)?.read_exact(&mut start)?;
        // The byte after ELF's magic number is the class, and 1 means 32-bit.
        ensure!(start == *b"\x7fELF\x01", "it is not a 32-bit ELF file");
        Ok(Some(path))
    };
    check().map_err(|error: anyhow::Error| {
        let path = path.display();
        anyhow!("{path} cannot serve 32-bit programs ({error}): set {I386_LIBRARY_VARIABLE} to libipxsock.so for i386")
    })
}

/// The library at `relative_path` from this executable's directory, if it can be preloaded.
fn installed(relative_path: &str) -> Option<PathBuf> {
    let ipx = std::env::current_exe().ok()?;
    preloadable(&ipx.with_file_name(relative_path)).ok()
}

/// The directories to try for unpacking, in order. Root's home is not used, because a server that
/// `ipx run` starts as root could not load the library from there after dropping privileges.
fn cache_directories() -> impl Iterator<Item = PathBuf> {
    let user = geteuid();
    let own = match user.is_root() {
        true => Some("/var/cache".into()),
        false => {
            path_variable("XDG_CACHE_HOME").or_else(|| Some(path_variable("HOME")?.join(".cache")))
        }
    };
    let shared =
        [std::env::temp_dir(), "/var/tmp".into()].map(|base| base.join(format!("ipxtap-{user}")));
    own.map(|base| base.join("ipxtap"))
        .into_iter()
        .chain(shared)
}

/// Writes the embedded library into `directory`, unless it is there already, and returns its path.
fn unpack(directory: &Path) -> anyhow::Result<PathBuf> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(directory)?;
    let found = fs::symlink_metadata(directory)?;
    let is_writable_only_by_us =
        found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0;
    ensure!(
        is_writable_only_by_us,
        "another user could write to that directory"
    );

    let path = directory.join(UNPACKED_NAME);
    if !fs::metadata(&path).is_ok_and(|file| file.len() == EMBEDDED.len() as u64) {
        // Override the umask: a program must still be able to load the library after switching to
        // another user.
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
        let mut temporary = NamedTempFile::new_in(directory)?;
        temporary.write_all(EMBEDDED)?;
        temporary
            .as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        temporary.as_file().sync_all()?;
        temporary.persist(&path)?;
        // Ignore errors, since leftover copies only waste disk space.
        let _ = old_copies::remove(directory, UNPACKED_NAME);
    }
    preloadable(&path)
}

/// Checks that the dynamic loader can preload `path`, and returns the canonical path. Given a file
/// that it cannot preload, the loader would only warn, and the program would run without IPX.
fn preloadable(path: &Path) -> anyhow::Result<PathBuf> {
    let path = path.canonicalize()?;
    ensure!(path.is_file(), "it is not a file");
    ensure!(
        !path.to_string_lossy().contains([' ', ':']),
        "LD_PRELOAD cannot hold a space or a colon"
    );
    ensure!(
        !statvfs(&path)?.flags().contains(FsFlags::ST_NOEXEC),
        "its file system is mounted noexec"
    );
    Ok(path)
}
