//! The state directory, which holds what a node keeps across restarts: its default node address
//! (`identity.toml`), and which IPv4 stand-in it has leased to each IPX address (`stand-ins`).

mod identity;
mod lease_file;
mod stand_ins;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use nix::fcntl::{Flock, FlockArg};

pub(crate) use self::stand_ins::StandIns;

/// A state directory, locked so that no other daemon uses it.
pub(crate) struct StateDirectory {
    path: PathBuf,
    _lock: Flock<File>,
}

impl StateDirectory {
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        let directory = created.and_then(|()| File::open(&path)).with_context(|| {
            format!(
                "cannot use {} for the node's state (give another directory with --state)",
                path.display()
            )
        })?;
        let lock = Flock::lock(directory, FlockArg::LockExclusiveNonblock).map_err(|_| {
            anyhow!(
                "another daemon keeps its state in {}: give this one its own --name or --state",
                path.display()
            )
        })?;
        Ok(Self { path, _lock: lock })
    }
}

/// The text of a file, or `None` if there is none yet.
fn read_if_exists(path: &Path) -> anyhow::Result<Option<String>> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Replaces a file atomically: a crash leaves either the old text or the new. Returns the new file,
/// open for writing at its end.
fn write_atomically(path: &Path, text: &str) -> io::Result<File> {
    let temporary = path.with_extension("new");
    let mut file = File::create(&temporary)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(&temporary, path)?;
    File::open(path.with_file_name("."))?.sync_all()?;
    Ok(file)
}

fn cannot_write(path: &Path) -> String {
    format!(
        "cannot write {} (free some space there, or give another directory with --state)",
        path.display()
    )
}
