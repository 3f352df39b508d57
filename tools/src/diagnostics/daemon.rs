//! A control connection to the daemon, for requests that the public `ipxsock` library does not
//! offer.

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

    /// Reads a table that the daemon sends in pages, and appends it to `rows`. `next` builds the
    /// request for the page after the rows so far, and `page` extracts the rows from a reply.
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
