//! A control connection (the Unix socket that carries requests to the daemon) that a program
//! inherits from `ipx run`.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use ipnet::Ipv4Net;

use crate::{ControlConnection, InheritedFd};

/// Tells the preload library about an inherited control connection, through an environment
/// variable.
///
/// The connection is opened in advance because a server may drop privilege or call `chroot`, after
/// which it could not reach the daemon's control socket.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InheritedConnection {
    /// The descriptor of the connection.
    pub connection: InheritedFd,
    /// The IPv4 ranges that are reached through the daemon and not through the kernel.
    pub ranges: Vec<Ipv4Net>,
    /// The path of the daemon's control socket.
    pub path: PathBuf,
}

impl InheritedConnection {
    /// The name of the environment variable.
    pub const VARIABLE: &str = "IPX_SESSION";

    /// Leaves a duplicate of `connection` open for the programs that this process executes.
    pub fn new(connection: ControlConnection, path: &Path) -> io::Result<Self> {
        Ok(Self {
            connection: InheritedFd::copy_of(connection.socket.as_fd())?,
            ranges: connection.ranges.to_vec(),
            path: path.to_owned(),
        })
    }
}

impl fmt::Display for InheritedConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges: Vec<_> = self.ranges.iter().map(Ipv4Net::to_string).collect();
        let (connection, path) = (self.connection, self.path.display());
        write!(f, "{connection}:{}:{path}", ranges.join(","))
    }
}

impl FromStr for InheritedConnection {
    type Err = Box<dyn std::error::Error>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut fields = text.splitn(3, ':');
        let mut field = || fields.next().ok_or("a field is missing");
        Ok(Self {
            connection: field()?.parse()?,
            ranges: field()?
                .split(',')
                .map(str::parse)
                .collect::<Result<_, _>>()?,
            path: field()?.into(),
        })
    }
}
