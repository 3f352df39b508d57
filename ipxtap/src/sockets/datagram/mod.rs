//! UDP and raw IPX sockets: copies datagrams between the program and the stack.
//!
//! They travel over the socket's *pair*, two connected Unix sockets. A [`Header`] in front of each
//! datagram gives its addresses. A program may leave the header out, as in a plain `write`.

pub mod id;

use std::collections::VecDeque;
use std::time::UNIX_EPOCH;

use hashlink::LruCache;
use ipxcontrol::{Address, Failure, Header, Local, Role, Spec};
use ipxstack::address::{Binding, Endpoint, Family, Host, Scope};
use ipxstack::drops::{self, DropReason};
use ipxstack::endpoint::Flow;
use ipxstack::link::{Direction, Discarded};
use ipxstack::{Error, raw, udp};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

use self::id::DatagramId;
use super::common::daemon_end::DaemonEnd;
use super::common::errors::failure;
use super::common::{BATCH, Next};
use crate::context::Context;
use crate::context::addresses::{AddressFormat, Addresses};

/// How many destinations a socket remembers in each of `allowed_hosts` and `written_as_ipv6`. The
/// one that the socket addressed least recently is evicted first.
const MAX_REMEMBERED_HOSTS: usize = 1024;

/// The most datagrams that a socket queues while their link is full. Further ones are dropped.
/// Only `Datagram::flush` can reach this limit, because `Datagram::serve` stops reading from the
/// program as soon as one datagram is queued.
const MAX_UNSENT: usize = 64;

const _: () = assert!(Header::MAX_DATA == udp::MAX_DATA && Header::MAX_RAW_DATA == raw::MAX_DATA);

/// The peer of a connected socket.
#[derive(Clone, Copy)]
pub(crate) struct Peer {
    pub endpoint: Endpoint,
    /// The address in the form that the program used.
    program_address: Address,
}

pub(crate) struct Datagram {
    pub id: DatagramId,
    pub peer: Option<Peer>,
    /// The destination of datagrams that have no address. `connect` sets it, and so does a header
    /// with `sets_peer`. It is separate from `peer` because that header arrives in order with the
    /// datagrams, whereas the request to connect travels on the control connection, so the daemon
    /// may read it after datagrams that the program sent later.
    destination: Option<Address>,
    /// The bound address as the program sees it.
    pub local: Local,
    /// The bound address as the stack sees it.
    pub binding: Binding,
    format: AddressFormat,
    /// The hosts that the socket has sent to, if it may receive only from these. `None` if its port
    /// is *published*, that is, open to every host.
    allowed_hosts: Option<Box<LruCache<Host, ()>>>,
    /// The hosts that a dual-stack socket last addressed by their IPv6
    /// [stand-in](crate::context::addresses). A stand-in is an IP address that represents an IPX
    /// host. These hosts' replies must appear to come from their IPv6 stand-in, not their IPv4 one.
    written_as_ipv6: Option<Box<LruCache<Host, ()>>>,
    /// Other sockets may bind the same port.
    is_shared: bool,
    /// Whether the socket's owner is admitted only through `--group`. Such a user must not
    /// advertise routes or services in the node's name.
    pub belongs_to_group_member: bool,
    /// Datagrams that were read from the program, and wait for room on their link.
    unsent: VecDeque<(Header, Vec<u8>)>,
    /// The start of a datagram, which the program has written with `MSG_MORE`. It waits here for
    /// the rest.
    corked: Option<(Header, Vec<u8>)>,
}

impl Datagram {
    pub fn new(
        id: DatagramId,
        local: Local,
        binding: Binding,
        is_published: bool,
        is_shared: bool,
    ) -> Self {
        Self {
            id,
            peer: None,
            destination: None,
            local: local.with_port(binding.port),
            binding,
            format: AddressFormat::of_local(local),
            allowed_hosts: (!is_published).then(|| Box::new(LruCache::new(MAX_REMEMBERED_HOSTS))),
            written_as_ipv6: None,
            is_shared,
            belongs_to_group_member: false,
            unsent: VecDeque::new(),
            corked: None,
        }
    }

    /// Sends the datagrams that wait in `unsent`, and then a batch of new ones from the program.
    pub fn serve(&mut self, cx: &mut Context, pair: &mut DaemonEnd) -> Next {
        while let Some((header, data)) = self.unsent.pop_front() {
            if !self.send(cx, pair, &header, &data) {
                self.unsent.push_front((header, data));
                return Next::WaitForLink;
            }
        }
        for _ in 0..BATCH {
            if !pair.readable && pair.hung_up {
                self.id.close(cx);
                return Next::Remove;
            } else if !pair.readable {
                return Next::Wait;
            }
            self.copy_to_stack(cx, pair);
            if !self.unsent.is_empty() {
                return Next::WaitForLink;
            }
        }
        Next::Again
    }

    /// Sends the datagrams that the program has queued, before a change of address or peer would
    /// misdirect them.
    pub fn flush(&mut self, cx: &mut Context, pair: &mut DaemonEnd) {
        // This is more datagrams than a pair can hold. The bound ends the loop even if the program
        // keeps sending.
        const MAX_FLUSHED: usize = 1024;
        pair.readable = true;
        for _ in 0..MAX_FLUSHED {
            if !pair.readable {
                break;
            }
            self.copy_to_stack(cx, pair);
        }
    }

    /// Passes a received datagram to the program, unless its sender is filtered out or the
    /// program's buffer is full. `fields` has the values from the datagram's IPX or IPv4 header:
    /// its packet type, or its type of service and time to live.
    pub fn deliver(
        &self,
        pair: &DaemonEnd,
        addresses: &mut Addresses,
        flow: Flow,
        fields: Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        // `Scope::Spare` is the binding of a wildcard socket that has `IPV6_V6ONLY`.
        let is_v6_only = self.binding.scope == Scope::Spare;
        let is_allowed = self
            .allowed_hosts
            .as_ref()
            .is_none_or(|allowed_hosts| allowed_hosts.contains_key(&flow.remote.host));
        let format = self.format_for(flow.remote.host);
        let remote = match self.peer {
            _ if !is_allowed => return Err(DropReason::UdpFiltered),
            _ if is_v6_only && flow.remote.host.family() == Family::Inet => {
                return Err(DropReason::UdpFiltered);
            }
            Some(peer) if peer.endpoint == flow.remote => peer.program_address,
            _ => addresses.program_address_if_leased(format, flow.remote),
        };
        let header = Header {
            local: Some(addresses.program_address_if_leased(format, flow.local)),
            remote: Some(remote),
            // Only `AF_IPX` programs get the time of arrival, in microseconds since the epoch.
            arrived_at: match format {
                AddressFormat::AfIpx => UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64,
                _ => 0,
            },
            ..fields
        };
        let sent = pair.send([&header.to_bytes(pair.key), data]);
        sent.map(drop).or(Err(self.buffer_full()))
    }

    /// The reason to drop a received datagram for which there is no room.
    pub fn buffer_full(&self) -> DropReason {
        match self.id {
            DatagramId::Udp(_) => DropReason::UdpReceiveBufferFull,
            DatagramId::Raw(_) => DropReason::IpxReceiveBufferFull,
        }
    }

    /// The bytes that wait in the daemon to be sent, and in both directions of the pair.
    pub fn buffered(&self, pair: &DaemonEnd) -> usize {
        let unsent = self.unsent.iter().chain(&self.corked);
        let from_program = match pair.readable {
            true => rustix::io::ioctl_fionread(&pair.socket).unwrap_or(0) as usize,
            false => 0,
        };
        unsent.map(|(_, data)| data.len()).sum::<usize>() + from_program + pair.unread_by_program()
    }

    /// The format in which the program sees the addresses of a datagram from `host`.
    fn format_for(&self, host: Host) -> AddressFormat {
        match &self.written_as_ipv6 {
            Some(hosts) if hosts.contains_key(&host) => AddressFormat::Ipv6,
            _ => self.format,
        }
    }

    /// Reads one message from the program, if there is one, and sends it.
    fn copy_to_stack(&mut self, cx: &mut Context, pair: &mut DaemonEnd) {
        let mut scratch = std::mem::take(&mut cx.scratch);
        match recv(&pair.socket, &mut scratch[..], RecvFlags::DONTWAIT) {
            Ok((len @ 1.., _)) => {
                let message = &scratch[..len];
                let bare = (Header::default(), message);
                let (header, data) = Header::parse(pair.key, message).unwrap_or(bare);
                match header.sets_peer {
                    true => self.destination = header.remote,
                    false => self.join_parts(cx, pair, header, data),
                }
            }
            // The program closed its end with received datagrams unread. The datagrams that it sent
            // can still be read.
            Err(Errno::CONNRESET) => {}
            // A read of 0 bytes is an empty message or a close. Only epoll's report of the close,
            // which may come later, tells which. Until then, keep reading.
            Ok(_) if !pair.is_done_writing => {}
            Ok(_) | Err(_) => pair.readable = false,
        }
        cx.scratch = scratch;
    }

    /// Collects the parts of a datagram sent with `MSG_MORE`. As in Linux, the first part gives the
    /// destination.
    fn join_parts(&mut self, cx: &mut Context, pair: &DaemonEnd, header: Header, data: &[u8]) {
        if !header.has_more && self.corked.is_none() {
            return self.send_or_queue(cx, pair, header, data);
        }
        let (first, mut whole) = self.corked.take().unwrap_or((header, Vec::new()));
        whole.extend_from_slice(data);
        match header.has_more && whole.len() <= Header::MAX_DATA {
            true => self.corked = Some((first, whole)),
            false => self.send_or_queue(cx, pair, first, &whole),
        }
    }

    fn send_or_queue(
        &mut self,
        cx: &mut Context,
        pair: &DaemonEnd,
        mut header: Header,
        data: &[u8],
    ) {
        header.remote = header.remote.or(self.destination);
        let is_sent = self.unsent.is_empty() && self.send(cx, pair, &header, data);
        if !is_sent && self.unsent.len() < MAX_UNSENT {
            self.unsent.push_back((header, data.to_vec()));
        } else if !is_sent {
            self.discard(cx, &header, DropReason::SocketSendQueueFull);
        }
    }

    /// Returns `true` if the datagram was sent or has failed permanently, and `false` if its link
    /// has no room yet.
    fn send(&mut self, cx: &mut Context, pair: &DaemonEnd, header: &Header, data: &[u8]) -> bool {
        self.try_send(cx, header, data).unwrap_or_else(|failure| {
            let error = drops::Errno(failure.errno);
            self.discard(cx, header, DropReason::SocketSendFailed { error });
            // As Linux does with ICMP errors, report an asynchronous failure only on a connected
            // socket.
            if self.peer.is_some() {
                report_error(pair, failure.errno);
            }
            true
        })
    }

    /// Counts a datagram from the program as dropped, and reports it to any capture of drops.
    fn discard(&self, cx: &mut Context, header: &Header, reason: DropReason) {
        let remote = (header.remote).and_then(|remote| cx.addresses.endpoint(remote).ok()?);
        let what = match (cx.stack.address(), remote) {
            (Some(own), Some(remote)) if remote.host.family() == Family::Ipx => {
                Discarded::Between(Host::Ipx(own).port(self.binding.port), remote)
            }
            _ => Discarded::Unknown,
        };
        cx.stack.discard(Direction::Out, reason, what);
    }

    /// Returns `Ok(false)` if the link has no room for the datagram.
    fn try_send(
        &mut self,
        cx: &mut Context,
        header: &Header,
        data: &[u8],
    ) -> Result<bool, Failure> {
        let remote = match (header.remote, self.peer) {
            (Some(remote), Some(peer)) if remote == peer.program_address => peer.endpoint,
            (Some(remote), _) => self.resolve(&mut cx.addresses, remote)?,
            (None, _) => return Err(failure(Error::Unreachable)),
        };
        if self.belongs_to_group_member && self.id.is_advertisement(remote, data) {
            return Err(Failure::new(
                libc::EACCES,
                "a member of --group may not advertise routes or services",
            ));
        }
        match self.id.send(cx, remote, header, data) {
            Err(Error::WouldBlock) => Ok(false),
            sent => sent.map(|()| true).map_err(failure),
        }
    }

    /// Translates a destination, and remembers it so that replies are allowed and have the same
    /// form of address.
    fn resolve(&mut self, addresses: &mut Addresses, remote: Address) -> Result<Endpoint, Failure> {
        let endpoint = (addresses.endpoint(remote)?).ok_or_else(|| failure(Error::Unreachable))?;
        if let Some(allowed_hosts) = &mut self.allowed_hosts {
            allowed_hosts.insert(endpoint.host, ());
        }
        // A dual-stack socket can address a node by either stand-in, and expects replies from the
        // one that it used.
        match (self.format, AddressFormat::of(remote)) {
            (AddressFormat::Mapped, AddressFormat::Ipv6) => {
                let new = || Box::new(LruCache::new(MAX_REMEMBERED_HOSTS));
                self.written_as_ipv6
                    .get_or_insert_with(new)
                    .insert(endpoint.host, ());
            }
            _ => {
                _ = self
                    .written_as_ipv6
                    .as_mut()
                    .map(|hosts| hosts.remove(&endpoint.host))
            }
        }
        Ok(endpoint)
    }

    /// Connects the socket to `remote`, or with `None` disconnects it.
    pub fn connect(&mut self, cx: &mut Context, remote: Option<Address>) -> Result<(), Failure> {
        let resolve = |program_address| {
            let endpoint = self.resolve(&mut cx.addresses, program_address);
            endpoint.map(|endpoint| Peer {
                endpoint,
                program_address,
            })
        };
        let peer = remote.map(resolve).transpose()?;
        (self.id.connect(cx, peer.map(|peer| peer.endpoint))).map_err(failure)?;
        (self.peer, self.destination) = (peer, remote);
        Ok(())
    }

    /// Changes whether other sockets may bind the same port.
    pub fn set_shared(&mut self, cx: &mut Context, is_shared: bool) {
        if let (DatagramId::Udp(id), Local::Ip { .. }) = (self.id, self.local) {
            cx.stack.udp_set_shared(id, is_shared);
            self.is_shared = is_shared;
        }
    }

    pub fn spec(&self) -> Spec {
        Spec::Datagram {
            local: self.local,
            is_published: self.allowed_hosts.is_none(),
            is_shared: self.is_shared,
            peer: self.peer.map(|peer| peer.program_address),
        }
    }

    /// The address that a connected UDP socket sends from.
    pub fn source(&self, cx: &mut Context) -> Option<Address> {
        let (DatagramId::Udp(id), Some(peer)) = (self.id, self.peer) else {
            return None;
        };
        let local = cx.stack.udp().flow(id)?.local;
        cx.addresses
            .program_address(
                AddressFormat::of(peer.program_address),
                local,
                Role::Outbound,
            )
            .ok()
    }
}

/// Queues `errno` behind any unread datagrams, so that the read that reaches it fails. The error is
/// lost if the pair is full.
pub(crate) fn report_error(pair: &DaemonEnd, errno: i32) {
    let _ = pair.send([&Header::with_error(errno).to_bytes(pair.key), &[]]);
}
