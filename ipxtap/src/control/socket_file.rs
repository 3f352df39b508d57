//! Creates and removes the control socket's file.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use nix::fcntl::{Flock, FlockArg};
use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};

/// A listening socket whose file is removed when it is dropped.
pub(super) struct SocketFile {
    pub socket: Socket,
    pub path: PathBuf,
    /// Identifies our file, so that we do not remove one that has replaced it.
    inode: u64,
}

impl SocketFile {
    pub fn bind(path: PathBuf, group: Option<&Group>) -> anyhow::Result<Self> {
        let path = std::path::absolute(path).context("--control needs a path")?;
        let unusable = || {
            format!(
                "cannot listen at {} (give another place with --control)",
                path.display()
            )
        };
        let address = SockAddr::unix(&path).with_context(unusable)?;
        // If two daemons start at once, one could find the other's socket between its `bind` and
        // `listen`, and remove it as stale. The lock prevents that.
        let _lock = lock_directory(&path).with_context(unusable)?;
        remove_if_stale(&path, &address)?;

        let listen = || {
            let socket = new_socket()?;
            socket.bind(&address)?;
            // `bind` created the file with the umask's wider permissions. That is harmless, because
            // nobody can connect before `listen`.
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            // Accepted connections inherit `SO_PASSCRED`, so each request carries its sender's
            // current credentials.
            socket.set_passcred(true)?;
            socket.listen(libc::SOMAXCONN)?;
            io::Result::Ok((socket, fs::metadata(&path)?.ino()))
        };
        let (socket, inode) = listen().with_context(unusable)?;
        let file = Self {
            socket,
            path,
            inode,
        };
        if let Some(group) = group {
            let share = || {
                std::os::unix::fs::lchown(&file.path, None, Some(group.gid.as_raw()))?;
                fs::set_permissions(&file.path, Permissions::from_mode(0o660))
            };
            share().with_context(|| {
                format!(
                    "cannot give the control socket to the group {} (join that group first)",
                    group.name
                )
            })?;
        }
        Ok(file)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn new_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)
}

/// Creates and locks the directory that contains `path`. Gives up and returns `None` after a
/// second, because in a shared directory any user could hold the lock for ever. The caller then
/// continues without the lock.
fn lock_directory(path: &Path) -> io::Result<Option<Flock<File>>> {
    let directory = path.parent().unwrap_or(path);
    DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(directory)?;
    let mut file = File::open(directory)?;
    for _ in 0..100 {
        match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
            Ok(lock) => return Ok(Some(lock)),
            Err((unlocked, _)) => file = unlocked,
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Ok(None)
}

/// Removes the socket file that a killed daemon left behind. Fails if a daemon is still listening
/// on it.
fn remove_if_stale(path: &Path, address: &SockAddr) -> anyhow::Result<()> {
    let Ok(file) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    let shown = path.display();
    ensure!(
        file.file_type().is_socket(),
        "{shown} exists and is not a socket: remove it, or give another --control"
    );
    match new_socket()?.connect(address).map_err(|error| error.kind()) {
        Err(ErrorKind::ConnectionRefused | ErrorKind::NotFound) => {}
        Err(ErrorKind::PermissionDenied) => {
            bail!("{shown} is another user's: give this daemon its own --control")
        }
        _ => bail!(
            "another daemon is listening at {shown}: stop it, or give this one its own --control"
        ),
    }
    fs::remove_file(path).with_context(|| {
        format!("cannot remove the stale socket {shown} (remove it, or give another --control)")
    })
}
