//! Opens sockets. Each function returns the program's end.

use std::os::fd::OwnedFd;

use ipxcontrol::{Address, Failure, Kind, Local, Role, Setting, SocketKey};
use ipxstack::Error;
use ipxstack::address::{Binding, Endpoint, Family, Host, Scope};
use ipxstack::udp::SocketId;
use socket2::{Protocol, Socket};

use super::accounts::Port;
use super::datagram::Datagram;
use super::datagram_id::{DatagramId, bind_udp};
use super::failure::failure;
use super::kernel::Kernel;
use super::listener::Listener;
use super::listener_id::ListenerId;
use super::options::Options;
use super::pair::Pair;
use super::spx::{self, SpxStream};
use super::stream::Stream;
use super::{Body, Caller, Context, Sockets, sentinel};
use crate::addresses::View;

/// How many ports to try for one that both the stack and the kernel have free.
const PORT_TRIES: usize = 64;

/// A whole batch of handshakes can finish before any is accepted, and Python asks for only 5.
const MIN_BACKLOG: usize = 128;

/// Who asks for a socket, and the kernel socket that they hand over with it.
pub(crate) struct Opener {
    pub caller: Caller,
    pub kernel: Option<OwnedFd>,
}

impl Opener {
    fn kernel(&mut self, protocol: Protocol) -> Result<Option<Kernel>, Failure> {
        self.kernel
            .take()
            .map(|socket| Kernel::adopt(socket, protocol))
            .transpose()
    }
}

/// Where the pair of a listener or a datagram socket comes from.
pub(crate) enum Origin {
    New,
    /// The daemon's end of one that an earlier daemon made. The program has its end already.
    Resumed(Socket, SocketKey),
}

impl Sockets {
    pub fn connect(
        &mut self,
        cx: &mut Context,
        mut opener: Opener,
        local: Local,
        remote: Address,
        settings: &[Setting],
    ) -> Result<Socket, Failure> {
        let (kernel, options) = (opener.kernel(Protocol::TCP)?, Options::new(settings)?);
        if let (Local::Spx(socket), Address::Spx(remote)) = (local, remote) {
            return self.connect_spx(cx, opener.caller, socket, remote, options);
        }
        let binding = self.tcp_binding(cx, opener.caller, local)?;
        let endpoint = cx
            .addresses
            .endpoint(remote)?
            .ok_or_else(|| failure(Error::Unreachable))?;
        let id = cx
            .stack
            .tcp_connect(cx.now, binding, endpoint, options.for_tcp())
            .map_err(failure)?;

        let open = || {
            let flow = cx.stack.tcp().flow(id).ok_or_else(Failure::unexpected)?;
            let local = cx
                .addresses
                .present(View::of(remote), flow.local, Role::Callee)?;
            let (pair, theirs) = Pair::open(cx, self.vacancy(), Kind::Stream { local, remote })?;
            let stream = Stream::new(
                id,
                remote,
                options,
                sentinel::plant(&pair.socket, &theirs, true)?,
            );
            let port = (binding.port != 0).then_some(Port::Tcp(binding.port));
            self.insert(pair, kernel, Body::Stream(stream), (opener.caller, port));
            Ok(theirs)
        };
        open().inspect_err(|_| cx.stack.tcp().abort(id))
    }

    fn connect_spx(
        &mut self,
        cx: &mut Context,
        caller: Caller,
        socket: u16,
        remote: Endpoint,
        options: Options,
    ) -> Result<Socket, Failure> {
        let (socket, Host::Ipx(node)) = (self.free_socket(cx, caller, socket)?, remote.host) else {
            return Err(failure(Error::Unreachable));
        };
        let id = cx
            .stack
            .spx()
            .connect(cx.now, socket, (node, remote.port))
            .map_err(failure)?;
        let mut open = || {
            let info = cx.stack.spx().info(id).ok_or_else(Failure::unexpected)?;
            let [local, remote] = [info.local, info.remote].map(spx::address);
            let (pair, theirs) = Pair::open(cx, self.vacancy(), Kind::Stream { local, remote })?;
            sentinel::plug(&theirs)?;
            self.insert(
                pair,
                None,
                Body::Spx(SpxStream::new(id, options.clone(), true)),
                (caller, Some(Port::Ipx(socket))),
            );
            Ok(theirs)
        };
        open().inspect_err(|_| cx.stack.spx().forget(id))
    }

    /// `socket`, or for 0 a dynamic one, if `caller` may use it for SPX now.
    pub fn free_socket(
        &self,
        cx: &mut Context,
        caller: Caller,
        socket: u16,
    ) -> Result<u16, Failure> {
        self.accounts.check_spx_quota(caller)?;
        self.accounts.check_port(caller, Port::Ipx(socket))?;
        cx.stack.spx().free_socket(socket).map_err(failure)
    }

    /// What `local` means, if `caller` may open another TCP socket there.
    fn tcp_binding(
        &self,
        cx: &mut Context,
        caller: Caller,
        local: Local,
    ) -> Result<Binding, Failure> {
        let binding = cx.addresses.binding(local)?;
        self.accounts.check_quota(caller)?;
        self.accounts.check_port(caller, Port::Tcp(binding.port))?;
        Ok(binding)
    }

    pub fn listen(
        &mut self,
        cx: &mut Context,
        mut opener: Opener,
        origin: Origin,
        local: Local,
        backlog: u32,
        settings: &[Setting],
    ) -> Result<Option<Socket>, Failure> {
        let (kernel, options) = (opener.kernel(Protocol::TCP)?, Options::new(settings)?);
        let (id, number, port) = if let Local::Spx(socket) = local {
            let socket = self.free_socket(cx, opener.caller, socket)?;
            (
                ListenerId::Spx(
                    cx.stack
                        .spx()
                        .listen(socket, opener.caller.spx_backlog())
                        .map_err(failure)?,
                ),
                socket,
                Port::Ipx(socket),
            )
        } else {
            let binding = self.tcp_binding(cx, opener.caller, local)?;
            let id = cx
                .stack
                .tcp_listen(
                    binding,
                    (backlog as usize).max(MIN_BACKLOG),
                    options.for_tcp(),
                )
                .map_err(failure)?;
            let port = cx.stack.tcp().binding(id).unwrap_or(binding).port;
            (ListenerId::Tcp(id), port, Port::Tcp(port))
        };
        let local = local.with_port(number);
        let body = Body::Listener(Listener::new(id, local, options, backlog));
        self.queue(
            cx,
            Kind::Listener(local),
            origin,
            kernel,
            body,
            (opener.caller, port),
        )
        .inspect_err(|_| id.close(cx))
    }

    pub fn bind(
        &mut self,
        cx: &mut Context,
        mut opener: Opener,
        origin: Origin,
        local: Local,
        is_published: bool,
        is_shared: bool,
    ) -> Result<Option<Socket>, Failure> {
        let kernel = opener.kernel(Protocol::UDP)?;
        self.accounts.check_quota(opener.caller)?;
        let check = |port| self.accounts.check_port(opener.caller, port);
        let (id, binding, port) = if let Local::Plain(wanted) = local {
            check(Port::Ipx(wanted))?;
            let socket = cx.stack.plain().bind(wanted).map_err(failure)?;
            (
                DatagramId::Plain(socket),
                Scope::Family(Family::Ipx).port(socket),
                Port::Ipx(socket),
            )
        } else {
            let (id, binding) = bind_both(cx, local, kernel.as_ref(), is_shared, |port| {
                check(Port::Udp(port))
            })?;
            (DatagramId::Udp(id), binding, Port::Udp(binding.port))
        };
        let mut datagram =
            Datagram::new(id, binding, View::of_local(local), is_published, is_shared);
        datagram.belongs_to_guest = opener.caller.is_guest;
        let body = Body::Datagram(datagram);
        let kind = Kind::Datagram(local.with_port(binding.port));
        (self.queue(cx, kind, origin, kernel, body, (opener.caller, port)))
            .inspect_err(|_| id.close(cx))
    }

    /// Serves a pair that carries messages. Returns the program's end, if it is new.
    fn queue(
        &mut self,
        cx: &mut Context,
        kind: Kind,
        origin: Origin,
        kernel: Option<Kernel>,
        body: Body,
        (owner, port): (Caller, Port),
    ) -> Result<Option<Socket>, Failure> {
        self.accounts.check_port(owner, port)?;
        let vacancy @ (index, _) = self.vacancy();
        let (pair, theirs) = match origin {
            Origin::New => {
                Pair::open(cx, vacancy, kind).map(|(pair, theirs)| (pair, Some(theirs)))?
            }
            Origin::Resumed(end, key) => (Pair::watch(&cx.registry, end, index, key)?, None),
        };
        if let Some(kernel) = &kernel {
            kernel
                .watch(&cx.registry, index)
                .inspect_err(|_| pair.unwatch(&cx.registry))?;
        }
        self.insert(pair, kernel, body, (owner, Some(port)));
        if theirs.is_some() {
            self.entrust(cx, index);
        }
        Ok(theirs)
    }
}

/// Binds in the stack. If the program left the port open, binds its kernel socket to the same one.
fn bind_both(
    cx: &mut Context,
    local: Local,
    kernel: Option<&Kernel>,
    is_shared: bool,
    check: impl Fn(u16) -> Result<(), Failure>,
) -> Result<(SocketId, Binding), Failure> {
    let wanted = cx.addresses.binding(local)?;
    check(wanted.port)?;
    for _ in 0..PORT_TRIES {
        let id = bind_udp(cx, wanted, is_shared)?;
        let binding = cx.stack.udp().binding(id).unwrap_or(wanted);
        let bound = check(binding.port).and_then(|()| {
            match (wanted.port, kernel, local.with_port(binding.port)) {
                (0, Some(kernel), Local::Ip { address, .. }) => {
                    Ok(kernel.socket.bind(&address.into())?)
                }
                _ => Ok(()),
            }
        });
        match bound.inspect_err(|_| cx.stack.udp().close(id)) {
            Err(failure) if failure.errno == libc::EADDRINUSE => {}
            bound => return bound.map(|()| (id, binding)),
        }
    }
    Err(failure(Error::AddressInUse))
}
