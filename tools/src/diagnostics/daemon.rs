//! Asks the daemon about its node.

use std::os::fd::AsFd;

use ipxcontrol::network::{NetworkReply, NetworkRequest};
use ipxcontrol::{Attachments, ControlConnection, Failure, Reply, Request, location};

pub struct DaemonConnection(pub ControlConnection);

impl DaemonConnection {
    pub fn open() -> Result<Self, Failure> {
        ControlConnection::open(&location::find(location::path_variable)).map(Self)
    }

    pub fn request(&self, request: &Request) -> Result<(Reply, Attachments), Failure> {
        ipxcontrol::call_with(self.0.socket.as_fd(), request, Attachments::default())
    }

    /// Adds every further page of a table to `rows`. `next` asks for what follows them.
    pub fn read_table<T>(
        &self,
        mut rows: Vec<T>,
        next: impl Fn(&[T]) -> NetworkRequest,
        page: impl Fn(NetworkReply) -> Option<Vec<T>>,
    ) -> Result<Vec<T>, Failure> {
        loop {
            let (Reply::Network(reply), _) = self.request(&Request::Network(next(&rows)))? else {
                return Err(Failure::unexpected());
            };
            match page(reply).ok_or_else(Failure::unexpected)? {
                more if more.is_empty() => return Ok(rows),
                more => rows.extend(more),
            }
        }
    }
}
