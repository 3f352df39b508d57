//! A session that a program inherits.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use ipnet::Ipv4Net;

use crate::{Inherited, Session};

/// How a launcher tells a program of the session that it inherits.
///
/// Servers drop privilege and chroot, after which they could not open one themselves.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Handover {
    /// The session.
    pub session: Inherited,
    /// The IPv4 ranges that are the node's.
    pub ranges: Vec<Ipv4Net>,
    /// The control socket that it leads to.
    pub path: PathBuf,
}

impl Handover {
    /// The variable that holds it.
    pub const VARIABLE: &str = "IPX_SESSION";

    /// Leaves a session open for the programs that this process runs.
    pub fn new(session: Session, path: &Path) -> io::Result<Self> {
        Ok(Self {
            session: Inherited::copy_of(session.socket.as_fd())?,
            ranges: session.ranges.to_vec(),
            path: path.to_owned(),
        })
    }
}

impl fmt::Display for Handover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges: Vec<_> = self.ranges.iter().map(Ipv4Net::to_string).collect();
        let (session, path) = (self.session, self.path.display());
        write!(f, "{session}:{}:{path}", ranges.join(","))
    }
}

impl FromStr for Handover {
    type Err = Box<dyn std::error::Error>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut fields = text.splitn(3, ':');
        let mut field = || fields.next().ok_or("a field is missing");
        Ok(Self {
            session: field()?.parse()?,
            ranges: field()?
                .split(',')
                .map(str::parse)
                .collect::<Result<_, _>>()?,
            path: field()?.into(),
        })
    }
}
