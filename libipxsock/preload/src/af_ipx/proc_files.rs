//! The files that Linux's IPX had in `/proc/net`. The library emulates them with text that it gets
//! from the daemon.

use std::ffi::c_int;

use ipxcontrol::af_ipx::ProcFile;
use ipxcontrol::{Descriptor, Reply, Request};
use rustix::fs::{MemfdFlags, SealFlags, SeekFrom};

use crate::process::daemon;
use crate::sys::result::{CallError, Result, fail};

/// The directory `/proc/net/ipx`, or one of its files.
#[derive(Clone, Copy)]
pub enum Entry {
    Directory,
    File(ProcFile),
}

impl Entry {
    /// Recognises `/proc/net/ipx/NAME`, and `/proc/net/ipx_NAME` as Linux had it before 2.6.
    pub fn at(path: &[u8]) -> Option<Self> {
        let path = path.strip_prefix(b"/proc/")?;
        let path = path.strip_prefix(b"self/").unwrap_or(path);
        Some(match path.strip_prefix(b"net/ipx")? {
            b"" | b"/" => Self::Directory,
            b"/interface" | b"_interface" => Self::File(ProcFile::Interface),
            b"/route" | b"_route" => Self::File(ProcFile::Route),
            b"/socket" | b"_socket" => Self::File(ProcFile::Socket),
            _ => return None,
        })
    }
}

/// Whether the files exist. They exist only while the daemon answers.
pub fn exist() -> bool {
    // The request only tests whether the daemon answers. Interface 0 need not exist.
    daemon::request_optional(&Request::Interface { index: 0 }).is_ok()
}

/// Opens a snapshot of `file`. `flags` are those of `open`.
pub fn open(file: ProcFile, flags: c_int) -> Result<Descriptor> {
    if flags & libc::O_DIRECTORY != 0 {
        return fail(libc::ENOTDIR);
    } else if flags & libc::O_ACCMODE != libc::O_RDONLY {
        return fail(libc::EACCES);
    }
    let mut memfd_flags = MemfdFlags::ALLOW_SEALING;
    memfd_flags.set(MemfdFlags::CLOEXEC, flags & libc::O_CLOEXEC != 0);
    let snapshot: Descriptor = rustix::fs::memfd_create(c"ipx", memfd_flags)?.into();
    // The daemon sends the text in pages, and each page says where the next starts.
    let mut next = Some(0);
    while let Some(from) = next {
        let (text, after) = match daemon::request_large(&Request::ReadProc { file, from }) {
            Ok(Reply::ProcPage(text, after)) => (text, after),
            Ok(_) => return fail(libc::EPROTO),
            // The daemon is not running, so the file does not exist.
            Err(CallError::Errno(libc::ENETDOWN)) => return fail(libc::ENOENT),
            Err(error) => return Err(error),
        };
        if rustix::io::write(&snapshot, text.as_bytes())? < text.len() {
            return fail(libc::ENOMEM);
        }
        next = after;
    }
    rustix::fs::fcntl_add_seals(&snapshot, SealFlags::WRITE | SealFlags::SHRINK)?;
    rustix::fs::seek(&snapshot, SeekFrom::Start(0))?;
    Ok(snapshot)
}
