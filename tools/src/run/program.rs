//! Checks whether preloading the library will work for a program. A program for which it does not
//! work would silently run on IP.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::bail;
use elf::ElfStream;
use elf::endian::AnyEndian;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{getgid, getuid};

/// The longest chain of `#!` interpreters that Linux follows, including the final executable.
const MAX_INTERPRETERS: usize = 5;

/// Returns the reason why `program` would bypass `library` and so needs a gateway, or `None` if
/// preloading will work. Fails for a program that gains privileges or is for another architecture.
/// A program that cannot be found or read passes, so that `exec` reports the error.
pub(super) fn bypass_reason(program: &OsStr, library: &Path) -> anyhow::Result<Option<String>> {
    let Some(path) = executable(program) else {
        return Ok(None);
    };
    if let Some((cause, remedy)) =
        privilege_gain(&path).or_else(|| architecture_mismatch(&path, library))
    {
        bail!(
            "{} {cause}, so it would use IP instead of IPX: {remedy}",
            path.display()
        );
    }
    Ok(libc_bypass(&path).map(|cause| format!("{} {cause}", path.display())))
}

/// Fails for a program that gains privileges at `exec`, because a user namespace would silently
/// withhold them.
pub(super) fn check_for_namespace(program: &OsStr) -> anyhow::Result<()> {
    if let Some(path) = executable(program)
        && let Some((cause, remedy)) = privilege_gain(&path)
    {
        bail!(
            "{} {cause}, which --netns does not allow: {remedy}",
            path.display()
        );
    }
    Ok(())
}

/// The file that the kernel will load: a script's interpreter, or the program itself.
fn executable(program: &OsStr) -> Option<PathBuf> {
    let chain = std::iter::successors(which::which(program).ok(), |script| interpreter(script));
    chain.take(MAX_INTERPRETERS).last()
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    // Linux reads at most 256 bytes of a `#!` line.
    let mut start = Vec::new();
    File::open(script)
        .ok()?
        .take(256)
        .read_to_end(&mut start)
        .ok()?;
    let mut words = start
        .strip_prefix(b"#!")?
        .trim_ascii_start()
        .split(u8::is_ascii_whitespace);
    Some(OsStr::from_bytes(words.next()?).into())
}

/// Returns a cause and a remedy if the program gains privileges at `exec`. The dynamic loader
/// ignores `LD_PRELOAD` for such a program.
fn privilege_gain(path: &Path) -> Option<(&'static str, &'static str)> {
    let file = path.metadata().ok()?;
    // 0o4000 is set-user-ID. Set-group-ID, 0o2000, takes effect only with group execute, 0o10.
    let is_set_id = (file.mode() & 0o4000 != 0 && file.uid() != getuid().as_raw())
        || (file.mode() & 0o2010 == 0o2010 && file.gid() != getgid().as_raw());
    let has_capabilities =
        !getuid().is_root() && matches!(xattr::get_deref(path, "security.capability"), Ok(Some(_)));
    let is_honoured = !statvfs(path).ok()?.flags().contains(FsFlags::ST_NOSUID);
    ((is_set_id || has_capabilities) && is_honoured).then_some((
        "is set-user-ID, set-group-ID or has capabilities",
        "get those rights first, as in `sudo ipx run -- COMMAND`",
    ))
}

fn open(path: &Path) -> Option<ElfStream<AnyEndian, File>> {
    ElfStream::open_stream(File::open(path).ok()?).ok()
}

/// Returns a cause and a remedy if the program's ELF class or machine differs from the library's.
fn architecture_mismatch(path: &Path, library: &Path) -> Option<(&'static str, &'static str)> {
    let (program, library) = (open(path)?.ehdr, open(library)?.ehdr);
    ((program.class, program.e_machine) != (library.class, library.e_machine))
        .then_some(("is for another architecture", "give --netns"))
}

/// Returns the cause if the program makes system calls without a shared libc, where the library
/// cannot intercept them.
fn libc_bypass(path: &Path) -> Option<&'static str> {
    let mut program = open(path)?;
    if matches!(program.section_header_by_name(".go.buildinfo"), Ok(Some(_))) {
        return Some("is a Go program");
    }
    let has_loader = program
        .segments()
        .iter()
        .any(|segment| segment.p_type == elf::abi::PT_INTERP);
    (!has_loader).then_some("is statically linked")
}
