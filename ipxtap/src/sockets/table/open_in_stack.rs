//! Opens a socket in the stack, after checking that the user may have its port. The socket is for
//! TCP, UDP, SPX (Novell's reliable transport) or raw IPX. For the last two, an IPX *socket number*
//! takes the place of the port.

use ipxcontrol::{Address, Failure, Local, Role, Spec};
use ipxstack::address::{Binding, Endpoint, Host, NetworkNumber};
use ipxstack::endpoint::Port;
use ipxstack::{Error, Stack, raw};

use super::Sockets;
use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::context::addresses::AddressFormat;
use crate::sockets::common::accounts::Requester;
use crate::sockets::common::errors::failure;
use crate::sockets::common::options::Options;
use crate::sockets::datagram::Datagram;
use crate::sockets::datagram::id::DatagramId;
use crate::sockets::listener::Listener;
use crate::sockets::listener::id::ListenerId;
use crate::sockets::spx::SpxStream;
use crate::sockets::tcp::TcpStream;

impl Sockets {
    /// Opens the socket that `spec` describes. For a connection, `filler` is the number of dummy
    /// bytes that the program's library wrote, to keep the program's socket unwritable until the
    /// handshake completes.
    pub(super) fn open_stack_socket(
        &self,
        cx: &mut Context,
        requester: Requester,
        spec: &Spec,
        options: &Options,
        filler: usize,
    ) -> Result<StackSocket, Failure> {
        check_protocols(spec)?;
        Ok(match *spec {
            Spec::Idle => StackSocket::Idle,
            Spec::Connection {
                local: Local::Spx(socket),
                remote: Address::Spx(remote),
            } => StackSocket::Spx(self.connect_spx(cx, requester, socket, remote, filler)?),
            Spec::Connection { local, remote } => {
                StackSocket::Tcp(self.connect_tcp(cx, requester, local, remote, options, filler)?)
            }
            Spec::Listener { local, backlog } => {
                StackSocket::Listener(self.listen(cx, requester, local, backlog, options)?)
            }
            Spec::Datagram {
                local,
                is_published,
                is_shared,
                peer,
            } => {
                // The program may have set `SO_REUSEADDR` or `SO_REUSEPORT` while no daemon was
                // running. Its keeper process then recorded that only in `options`, not in `spec`.
                let is_shared =
                    is_shared || options.shares_port() && matches!(local, Local::Ip { .. });
                let (id, binding) = self.bind(cx, requester, local, is_shared)?;
                let mut datagram = Datagram::new(id, local, binding, is_published, is_shared);
                datagram.belongs_to_group_member = requester.is_group_member;
                if peer.is_some() {
                    datagram.connect(cx, peer).inspect_err(|_| id.close(cx))?;
                }
                StackSocket::Datagram(datagram)
            }
        })
    }

    fn connect_tcp(
        &self,
        cx: &mut Context,
        requester: Requester,
        local: Local,
        remote: Address,
        options: &Options,
        filler: usize,
    ) -> Result<TcpStream, Failure> {
        self.accounts.check_tcp_memory(cx)?;
        let binding = self.binding(cx, requester, local, Port::Tcp)?;
        let endpoint =
            (cx.addresses.endpoint(remote)?).ok_or_else(|| failure(Error::Unreachable))?;
        let id = (cx
            .stack
            .tcp_connect(cx.now, binding, endpoint, options.for_tcp()))
        .map_err(failure)?;
        let flow = cx.stack.tcp().flow(id).ok_or_else(Failure::unexpected);
        let source = flow
            .and_then(|flow| {
                cx.addresses
                    .program_address(AddressFormat::of(remote), flow.local, Role::Outbound)
            })
            .inspect_err(|_| cx.stack.tcp().abort(id))?;
        Ok(TcpStream::outgoing(id, local, [source, remote], filler))
    }

    fn connect_spx(
        &self,
        cx: &mut Context,
        requester: Requester,
        socket: u16,
        remote: Endpoint,
        filler: usize,
    ) -> Result<SpxStream, Failure> {
        let (socket, Host::Ipx(node)) = (
            self.available_spx_socket(cx, requester, socket)?,
            remote.host,
        ) else {
            return Err(failure(Error::Unreachable));
        };
        let id = (cx.stack.spx().connect(cx.now, socket, (node, remote.port))).map_err(failure)?;
        let info = cx.stack.spx().info(id).ok_or_else(Failure::unexpected)?;
        Ok(SpxStream::outgoing(id, &info, filler))
    }

    /// Returns the IPX socket number `socket` if `requester` may use it for SPX now. For 0, returns
    /// a free dynamic number.
    pub fn available_spx_socket(
        &self,
        cx: &mut Context,
        requester: Requester,
        socket: u16,
    ) -> Result<u16, Failure> {
        self.accounts.check_spx_quota(requester)?;
        requester.check_port(&cx.stack, Port::Ipx(socket))?;
        cx.stack.spx().find_free_socket(socket).map_err(failure)
    }

    fn listen(
        &self,
        cx: &mut Context,
        requester: Requester,
        local: Local,
        backlog: u32,
        options: &Options,
    ) -> Result<Listener, Failure> {
        let (id, port) = if let Local::Spx(socket) = local {
            let socket = self.available_spx_socket(cx, requester, socket)?;
            let socket = cx.stack.spx().listen(socket, requester.spx_backlog());
            socket
                .map(|socket| (ListenerId::Spx(socket), socket))
                .map_err(failure)?
        } else {
            let binding = self.binding(cx, requester, local, Port::Tcp)?;
            let stack_backlog = Listener::tcp_backlog(backlog);
            let id = (cx
                .stack
                .tcp_listen(binding, stack_backlog, options.for_tcp()))
            .map_err(failure)?;
            let port = cx.stack.tcp().binding(id).unwrap_or(binding).port;
            (ListenerId::Tcp(id), port)
        };
        Ok(Listener::new(id, local.with_port(port), backlog))
    }

    /// Opens a raw IPX or UDP socket. The returned binding has the port that the stack chose, if
    /// `local` asked for port 0.
    fn bind(
        &self,
        cx: &mut Context,
        requester: Requester,
        local: Local,
        is_shared: bool,
    ) -> Result<(DatagramId, Binding), Failure> {
        let raw_network = match local {
            Local::Raw(_) => Some(NetworkNumber::LOCAL),
            Local::RawOn(network, _) => Some(network),
            _ => None,
        };
        if let Some(network) = raw_network {
            let wanted = self.binding(cx, requester, local, Port::Ipx)?;
            let on_network = |socket| raw::Binding { network, socket };
            let socket = (cx.stack.raw_bind(on_network(wanted.port))).map_err(failure)?;
            return Ok((
                DatagramId::Raw(on_network(socket)),
                wanted.scope.port(socket),
            ));
        }
        let wanted = self.binding(cx, requester, local, Port::Udp)?;
        let bind = match is_shared {
            true => Stack::udp_bind_shared,
            false => Stack::udp_bind,
        };
        let id = bind(&mut cx.stack, wanted).map_err(failure)?;
        Ok((
            DatagramId::Udp(id),
            cx.stack.udp().binding(id).unwrap_or(wanted),
        ))
    }

    /// Translates `local` to a binding in the stack, if `requester` may use its port. `port` is the
    /// variant of [`Port`] for the socket's protocol.
    fn binding(
        &self,
        cx: &mut Context,
        requester: Requester,
        local: Local,
        port: fn(u16) -> Port,
    ) -> Result<Binding, Failure> {
        let binding = cx.addresses.binding(local)?;
        requester.check_port(&cx.stack, port(binding.port))?;
        Ok(binding)
    }
}

/// Checks that the addresses in `spec` belong to its protocol. The variant of `Local` decides which
/// kind of port (TCP, UDP or IPX) is recorded as the user's. With a mismatch, a socket could bind
/// one kind of port and be recorded as the owner of another.
fn check_protocols(spec: &Spec) -> Result<(), Failure> {
    let is_spx = |address| matches!(address, Address::Spx(_));
    let is_consistent = match *spec {
        Spec::Idle => true,
        Spec::Connection {
            local: Local::Raw(_) | Local::RawOn(..),
            ..
        }
        | Spec::Listener {
            local: Local::Raw(_) | Local::RawOn(..),
            ..
        }
        | Spec::Datagram {
            local: Local::Spx(_),
            ..
        } => false,
        Spec::Connection { local, remote } => matches!(local, Local::Spx(_)) == is_spx(remote),
        Spec::Listener { .. } | Spec::Datagram { .. } => true,
    };
    match is_consistent {
        true => Ok(()),
        false => Err(Failure::new(
            libc::EINVAL,
            "the address belongs to another protocol",
        )),
    }
}
