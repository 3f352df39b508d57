//! A connection to the daemon's Unix control socket, for requests that the public `ipxsock` library
//! does not offer.

use std::os::fd::AsFd;

use ipxcontrol::network::{NetworkReply, NetworkRequest, Service};
use ipxcontrol::{Attachments, ControlConnection, Failure, Reply, Request, Status, location};
use nix::sys::socket::{getsockopt, sockopt};

pub struct DaemonConnection(pub ControlConnection);

impl DaemonConnection {
    pub fn open() -> Result<Self, Failure> {
        ControlConnection::open(&location::find(location::path_variable)).map(Self)
    }

    /// The daemon's process id, unless it is outside this process's PID namespace.
    pub fn pid(&self) -> Option<i32> {
        let credentials = getsockopt(&self.0.socket, sockopt::PeerCredentials).ok()?;
        Some(credentials.pid()).filter(|&pid| pid != 0)
    }

    /// The node's status, with all its links.
    pub fn status(&self) -> Result<Status, Failure> {
        let (Reply::Status(mut status), _) = self.request(&Request::Status)? else {
            return Err(Failure::unexpected());
        };
        // The reply has only the first page of links.
        status.links = self.read_table(
            status.links,
            |links| NetworkRequest::Links {
                skip: links.len() as u32,
            },
            |reply| match reply {
                NetworkReply::Links(links) => Some(links),
                _ => None,
            },
        )?;
        Ok(status)
    }

    /// The names and services that the node knows from SAP, IPX's Service Advertising Protocol.
    pub fn services(&self) -> Result<Vec<Service>, Failure> {
        self.read_table(
            Vec::new(),
            |services: &[Service]| NetworkRequest::Services {
                after: services.last().map(|service| service.key.clone()),
            },
            |reply| match reply {
                NetworkReply::Services(services) => Some(services),
                _ => None,
            },
        )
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
