//! The `stand-ins` file: a log of the leases of IPv4 [stand-ins](super::stand_ins), the addresses
//! that represent IPX nodes to programs that know only IP. Changes are appended, and the file is
//! rewritten when most of its lines are obsolete.
//!
//! Each line grants a lease or, with the word `returned`, ends one. The last line for an address
//! wins. `callee` marks an outbound lease (a local program looked the peer up) and `caller` an
//! inbound one (the peer contacted us).
//!
//! ```text
//! format 1
//! 198.18.0.1 0000002a.020000000001 callee
//! 198.18.0.2 0000002a.020000000002 caller
//! 198.18.0.2 returned
//! ```

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use ipxcontrol::Role;
use ipxstack::address::IpxAddress;
use nix::fcntl::{FallocateFlags, fallocate};

use super::{cannot_write, read_if_exists, write_atomically};

const HEADER: &str = "format 1";

/// Disk space that is preallocated past the end of the file, so that new peers still get leases
/// when the disk is full. It holds more than a thousand leases.
const PREALLOCATED_LEN: u64 = 64 << 10;

/// One line of the file: a stand-in, with the node that it is now leased to and the kind of lease,
/// or with `None` if its lease has ended.
pub(super) type Entry = (Ipv4Addr, Option<(IpxAddress, Role)>);

pub(super) struct LeaseFile {
    path: PathBuf,
    /// `None` if there is no file yet, or if a failed write may have left half a line. The next
    /// change then rewrites the whole file.
    file: Option<File>,
    /// The number of entries in the file. When it far exceeds the number of leases, the file is
    /// compacted. A failed compaction also resets this count, which postpones the next attempt.
    lines: usize,
}

impl LeaseFile {
    /// Opens the file at `path`, and returns its entries in order.
    pub fn open(path: PathBuf) -> anyhow::Result<(Self, Vec<Entry>)> {
        let text = read_if_exists(&path)?;
        let entries = match &text {
            Some(text) => parse(text).with_context(|| {
                format!(
                    "{} is damaged (repair it, or delete it and restart the programs on this node)",
                    path.display()
                )
            })?,
            None => Vec::new(),
        };
        // Append to the existing file if it is intact, because rewriting it needs free disk space.
        let ends_with_newline = text.is_some_and(|text| text.ends_with('\n'));
        let file = File::options().append(true).open(&path).ok();
        let (file, lines) = (file.filter(|_| ends_with_newline), entries.len());
        Ok((Self { path, file, lines }, entries))
    }

    /// Writes `changes` to disk. `leases` lists all leases before these changes, and is used only
    /// if the file is rewritten. `lease_count` is their number.
    pub fn record(
        &mut self,
        changes: &[Entry],
        leases: impl Iterator<Item = Entry>,
        lease_count: usize,
    ) -> anyhow::Result<()> {
        let new_lines = format_entries(changes.iter().copied());
        let file = match self.file.take() {
            // Append, until obsolete lines far outnumber the leases. Then compact the file.
            Some(file) if self.lines < 2 * lease_count + 1000 => append(file, &new_lines),
            old => {
                self.lines = lease_count;
                let text = format!("{HEADER}\n{}{new_lines}", format_entries(leases));
                // If the rewrite fails, append instead. A full disk has no room for a second file,
                // but the old file still has its preallocated space.
                write_atomically(&self.path, &text).or_else(|error| match old.filter(is_linked) {
                    Some(file) => append(file, &new_lines),
                    None => Err(error),
                })
            }
        };
        let file = self
            .file
            .insert(file.with_context(|| cannot_write(&self.path))?);
        // If preallocation fails, leases still work while the disk has room.
        let _ = preallocate(file);
        self.lines += changes.len();
        Ok(())
    }
}

fn append(mut file: File, lines: &str) -> io::Result<File> {
    file.write_all(lines.as_bytes())?;
    file.sync_data()?;
    Ok(file)
}

/// Whether `file` is still in the directory. [`write_atomically`] can fail after its rename has
/// unlinked the old file.
fn is_linked(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
}

/// Preallocates [`PREALLOCATED_LEN`] bytes past the end of `file`.
fn preallocate(file: &File) -> io::Result<()> {
    let metadata = file.metadata()?;
    // Request only the missing part: if `fallocate` fails on tmpfs, it frees the whole requested
    // range, including any part that was already allocated. `blocks` counts units of 512 bytes.
    let allocated = metadata.blocks() * 512;
    if let missing @ 1.. = (metadata.len() + PREALLOCATED_LEN).saturating_sub(allocated) {
        let flags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(file, flags, allocated as _, missing as _)?;
    }
    Ok(())
}

fn format_entries(entries: impl Iterator<Item = Entry>) -> String {
    entries.fold(String::new(), |mut text, (stand_in, lease)| {
        let _ = match lease {
            Some((address, Role::Outbound)) => writeln!(text, "{stand_in} {address} callee"),
            Some((address, Role::Inbound)) => writeln!(text, "{stand_in} {address} caller"),
            None => writeln!(text, "{stand_in} returned"),
        };
        text
    })
}

fn parse(text: &str) -> anyhow::Result<Vec<Entry>> {
    let mut lines = text
        .trim_start_matches('\u{feff}')
        .split_inclusive('\n')
        .zip(1..);
    let header = lines.next().map(|(line, _)| line.trim());
    ensure!(header == Some(HEADER), "line 1 is not {HEADER:?}");
    let mut entries = Vec::new();
    for (line, number) in lines.filter(|(line, _)| !line.trim().is_empty()) {
        let entry = parse_line(line);
        // A crash can truncate the last line. Ignoring it is safe, because no program learns of a
        // lease until its whole line is on disk.
        ensure!(
            entry.is_some() || !line.ends_with('\n'),
            "line {number} is not a lease"
        );
        entries.extend(entry);
    }
    Ok(entries)
}

fn parse_line(line: &str) -> Option<Entry> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let lease = match fields[1..] {
        ["returned"] => None,
        [address, "callee"] => Some((address.parse().ok()?, Role::Outbound)),
        [address, "caller"] => Some((address.parse().ok()?, Role::Inbound)),
        _ => return None,
    };
    Some((fields[0].parse().ok()?, lease))
}
