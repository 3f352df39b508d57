//! Carries out each request.

use ipxcontrol::{Failure, Reply, Request, Status};
use ipxstack::address::{Host, IpxAddress};
use socket2::Socket;

use super::{Call, send_answer};
use crate::gateway::Gateways;
use crate::links::Links;
use crate::sockets::{Context, Opener, Sockets};

/// The parts of the daemon that requests work on.
pub(crate) struct Node<'a> {
    pub cx: &'a mut Context,
    pub sockets: &'a mut Sockets,
    pub gateways: &'a mut Gateways,
    pub links: &'a Links,
    pub name: Option<&'a str>,
    pub path_mtu: usize,
}

impl Node<'_> {
    pub(super) fn answer(&mut self, call: Call) {
        let opener = Opener {
            caller: call.caller,
            kernel: call.kernel,
        };
        let (answer, socket) = match self.carry_out(call.request, opener) {
            Ok((reply, socket)) => (Ok(reply), socket),
            Err(failure) => (Err(failure), None),
        };
        if let Some(reply_to) = call.reply_to {
            send_answer(reply_to, &answer, socket.as_ref());
        }
    }

    fn carry_out(
        &mut self,
        request: Request,
        opener: Opener,
    ) -> Result<(Reply, Option<Socket>), Failure> {
        let cx = &mut *self.cx;
        let reply = match request {
            Request::Lend { address, role } => Reply::StandIn(cx.addresses.lend(address, role)?),
            Request::Identify { address } => {
                let host = cx.addresses.host(address)?;
                self.host(host.ok_or_else(|| {
                    Failure::new(libc::ENOENT, format!("{address} is the kernel's to reach"))
                })?)
            }
            Request::Resolve { name } => self.host(resolve(&name, self.name, self.own_address())?),
            Request::Status => Reply::Status(self.status()),
            Request::Network(request) => match request {},
            other => return self.work_on_sockets(other, opener),
        };
        Ok((reply, None))
    }

    fn host(&self, host: Host) -> Reply {
        let is_local = self.cx.stack.is_local(host);
        Reply::Host { host, is_local }
    }

    fn own_address(&self) -> Option<IpxAddress> {
        self.cx.stack.address()
    }

    fn status(&self) -> Status {
        Status {
            address: self.own_address().map(|address| address.to_string()),
            name: self.name.map(Into::into),
            path_mtu: self.path_mtu as u32,
            links: self.links.status(&self.cx.stack),
            counters: self
                .cx
                .stack
                .counters()
                .map(|(name, count)| (name.into(), count))
                .collect(),
        }
    }
}

/// The node that `name` means, to a node with this name and address of its own.
pub(crate) fn resolve(
    name: &str,
    own_name: Option<&str>,
    own: Option<IpxAddress>,
) -> Result<Host, Failure> {
    let is_own = [Some("ipx"), own_name]
        .into_iter()
        .flatten()
        .any(|own| own.eq_ignore_ascii_case(name));
    if let Some(own) = own.filter(|_| is_own) {
        return Ok(own.into());
    }
    // The name is quoted back, and an answer has to be short.
    let name: String = name.chars().take(64).collect();
    name.parse::<IpxAddress>().map(Host::from).map_err(|error| {
        let reason = match name.contains(['.', ':']) {
            true => error.to_string(),
            false => format!(
                "no IPX node is known as {name:?}: give its address, such as 0000002a.020000000001"
            ),
        };
        Failure::new(libc::ENOENT, reason)
    })
}
