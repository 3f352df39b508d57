//! The I/O of gateways, which let the kernel's own TCP and UDP reach IPX nodes.
//!
//! To the kernel, each IPX node is an IP address, its [stand-in](crate::context::addresses). The
//! kernel routes packets for stand-ins to a TUN device, and [`ipxstack::gateway`] translates them
//! to IPX and back. `ipxtap --gateway` creates one such device in the daemon's network namespace,
//! and each `ipx run --netns` creates one in its program's namespace.
//!
//! [`Gateways`] owns the devices. Start reading at [`Gateways::serve`].

mod directory;
mod dns;
mod dns_over_tcp;
mod listing;
mod liveness;
mod resolved;
mod setup;
mod tun;
mod unreachable;

use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::Context as _;
use ipxcontrol::{Attachments, Failure, FdKind, KeptKind};
use ipxstack::gateway::{Answer, Config, GatewayId, KernelPacket, OpenError, Reach};
use ipxstack::{Instant, RateLimiter};
use slab::Slab;

use self::directory::NodeDirectory;
pub(crate) use self::dns::{NameServer, Resolve};
pub use self::dns_over_tcp::TcpNameServer;
pub(crate) use self::liveness::Liveness;
pub use self::resolved::{is_resolved_running, register_with_resolved};
pub use self::setup::{GatewayAddresses, bring_up_loopback, open_gateway_device};
use self::tun::Tun;
use crate::context::Context;
use crate::context::token::EventSource;
use crate::sockets::{Keepers, Requester};

/// The most packets read from one device in an iteration of the event loop.
const BATCH: usize = 32;

/// An iteration stops reading once it has read this many bytes from all devices together. With
/// segmentation offload, the last packet may overshoot this limit by as much as 64 KB. The limit is
/// chosen so that even then the data, cut into segments for the smallest MTU and with their headers
/// added, fits in the gateways' share of a link's transmit queue.
const BATCH_BYTES: usize = 40 << 10;

/// After a program ends, the most batches that are still read from its device. That is enough for
/// the device's queue of 500 packets, even if each fills a batch.
const DRAIN_BATCHES: usize = 512;

/// The most gateways for a user who is neither root nor the daemon's user.
const MAX_PER_GROUP_MEMBER: usize = 32;

struct Gateway {
    id: GatewayId,
    user: u32,
    tun: Tun,
    owner: Owner,
    /// The device may have unread packets, or the program may have ended.
    is_ready: bool,
    /// Serves DNS over TCP. `None` until the kernel first sends it a packet.
    tcp_name_server: Option<Box<TcpNameServer>>,
}

impl Gateway {
    /// Passes a packet to the TCP name server at `address`, and starts that server if necessary.
    fn pass_to_name_server(
        &mut self,
        now: Instant,
        address: Ipv4Addr,
        packet: &[u8],
    ) -> anyhow::Result<()> {
        let server = match &mut self.tcp_name_server {
            Some(server) => server,
            none => none.insert(Box::new(TcpNameServer::new(address)?)),
        };
        server.receive(now, packet);
        Ok(())
    }
}

/// Who owns a gateway, which decides when it closes.
enum Owner {
    /// The daemon's `--gateway`, which lasts as long as the daemon.
    Daemon,
    /// A program under `ipx run --netns` that is still running.
    Program(Liveness),
    /// The program has ended. Its last packets are still read, for at most this many batches.
    Draining(usize),
    /// The program's last packets have been read, and the stack is finishing its connections.
    Drained,
}

/// All open gateways. The stack limits their number.
pub(crate) struct Gateways {
    gateways: Slab<Gateway>,
    addresses: GatewayAddresses,
    /// Limits the rate at which peers that contact a gateway are leased new IPv4 stand-ins.
    lease_limiter: RateLimiter,
    /// The index at which the next iteration starts to read, so that busy gateways are served
    /// round-robin.
    first_reader: usize,
}

impl Gateways {
    pub fn new(addresses: GatewayAddresses) -> Self {
        Self {
            gateways: Slab::new(),
            addresses,
            lease_limiter: RateLimiter::default(),
            first_reader: 0,
        }
    }

    /// Opens the host's gateway (`ipxtap --gateway`), whose `user` is root. IPX peers can reach
    /// only its `published` ports. The gateway may use ports under 1024, because the kernel already
    /// denies those to unprivileged users.
    pub fn open_for_host(
        &mut self,
        cx: &mut Context,
        name: &str,
        published: Vec<u16>,
    ) -> anyhow::Result<()> {
        let tun = Tun::new(open_gateway_device(name, self.addresses)?)?;
        // User 0 is root, and `true` allows the ports under 1024.
        let config = self.config(Reach::Published(published), 0, true);
        (self.insert(cx, config, tun, Owner::Daemon)).context("cannot open the gateway")?;
        let GatewayAddresses {
            ipv4, name_server, ..
        } = self.addresses;
        log::info!(
            "gateway {name} has the address {ipv4}, and answers DNS for .ipx at {name_server}"
        );
        resolved::register_at_start(name, self.addresses);
        Ok(())
    }

    /// Opens a gateway on the TUN device that `ipx run --netns` sent. IPX peers can reach its
    /// `published` ports or, if that list is empty, every port that neither a socket in the stack
    /// nor another gateway uses (`Reach::LastResort`). Port 0 is ignored, so a list with only that
    /// port publishes none. Ports under 1024 need a privileged `requester`.
    pub fn open_for_program(
        &mut self,
        cx: &mut Context,
        keepers: &Keepers,
        requester: Requester,
        device: Option<OwnedFd>,
        liveness: Liveness,
        published: Vec<u16>,
    ) -> Result<(), Failure> {
        let held = self
            .gateways
            .iter()
            .filter(|(_, gateway)| gateway.user == requester.user);
        if requester.is_group_member && held.count() >= MAX_PER_GROUP_MEMBER {
            let reason = format!(
                "a user may have {MAX_PER_GROUP_MEMBER} gateways: end a program that has one"
            );
            return Err(Failure::new(libc::EMFILE, reason));
        }
        let tun = Tun::new(device.ok_or_else(tun::not_a_device)?)?;
        let reach = match published.is_empty() {
            true => Reach::LastResort,
            false => Reach::Published(
                published
                    .iter()
                    .copied()
                    .filter(|&port| port != 0)
                    .collect(),
            ),
        };
        let config = self.config(reach, requester.user, requester.is_privileged);
        // Give copies of the descriptors to the program's keeper, the process that reopens the
        // gateway after the daemon restarts.
        if let Gateway {
            tun,
            owner: Owner::Program(liveness),
            ..
        } = self.insert(cx, config, tun, Owner::Program(liveness))?
        {
            let attachments = Attachments::of(FdKind::LivenessSocket, liveness.socket.as_fd())
                .with(FdKind::Device, Some(tun.as_fd()))
                .with(FdKind::Process, liveness.process.as_ref().map(AsFd::as_fd));
            keepers.send_to_keeper(cx, requester, KeptKind::Gateway { published }, &attachments);
        }
        Ok(())
    }

    /// The stack's settings for one gateway. `reach` says which of its ports IPX peers can reach,
    /// and `is_privileged` lets it use ports under 1024.
    fn config(&self, reach: Reach, user: u32, is_privileged: bool) -> Config {
        Config {
            ipv4: self.addresses.ipv4,
            ipv6: self.addresses.ipv6,
            name_server: self.addresses.name_server,
            reach,
            user,
            is_privileged,
        }
    }

    fn insert(
        &mut self,
        cx: &mut Context,
        config: Config,
        tun: Tun,
        mut owner: Owner,
    ) -> Result<&Gateway, Failure> {
        let (user, token) = (
            config.user,
            EventSource::Gateway(self.gateways.vacant_key()).into(),
        );
        tun.register(&cx.registry, token)?;
        let registered = match &mut owner {
            Owner::Program(liveness) => liveness
                .register(&cx.registry, token)
                .map_err(Failure::from),
            _ => Ok(()),
        };
        let opened = registered.and_then(|()| {
            cx.stack.gateways().open(config).map_err(|error| {
                let errno = match error {
                    OpenError::InUse(_) => libc::EADDRINUSE,
                    OpenError::Privileged(_) => libc::EACCES,
                    OpenError::TooMany => libc::ENFILE,
                };
                Failure::new(errno, error)
            })
        });
        let id = opened.inspect_err(|_| deregister(cx, &tun, &owner))?;
        let index = self.gateways.insert(Gateway {
            id,
            user,
            tun,
            owner,
            is_ready: true,
            tcp_name_server: None,
        });
        Ok(&self.gateways[index])
    }

    pub fn wake(&mut self, index: usize) {
        if let Some(gateway) = self.gateways.get_mut(index) {
            gateway.is_ready = true;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.gateways.is_empty()
    }

    /// When [`Gateways::serve`] must next run: at once, if a device has unread packets.
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = self
            .gateways
            .iter()
            .filter_map(|(_, gateway)| match gateway.is_ready {
                true => Some(Instant::ZERO),
                false => gateway.tcp_name_server.as_ref()?.deadline(),
            });
        deadlines.min()
    }

    /// Moves packets between the devices and the stack, and answers DNS.
    pub fn serve(&mut self, cx: &mut Context, resolve: Resolve) {
        self.move_packets(cx, resolve);
        self.serve_dns_over_tcp(cx, resolve);
        for (_, gateway) in &mut self.gateways {
            gateway.tun.record_drops(&mut cx.stack);
        }
    }

    fn serve_dns_over_tcp(&mut self, cx: &mut Context, resolve: Resolve) {
        let (now, addresses, stack) = (cx.now, &mut cx.addresses, &mut cx.stack);
        let mut name_server = NameServer { addresses, resolve };
        let mut respond = |query: &[u8], may_wait, _: &mut ()| {
            let answer = name_server.answer(query, &|name| stack.resolve(name), may_wait);
            if answer == Answer::Later {
                stack.ask_for_hosts(now);
            }
            answer
        };
        for (_, gateway) in &mut self.gateways {
            if let Some(server) = &mut gateway.tcp_name_server {
                server.serve(now, &mut respond, |packet| {
                    gateway.tun.write(KernelPacket::single(packet))
                });
            }
        }
    }

    /// Writes the packets from IPX peers to each device, and then reads a batch from it. In that
    /// order, the kernel's immediate replies are read in the same iteration.
    fn move_packets(&mut self, cx: &mut Context, resolve: Resolve) {
        let mut directory = NodeDirectory {
            addresses: &mut cx.addresses,
            lease_limiter: &mut self.lease_limiter,
            warnings: &mut cx.warnings,
            resolve,
            now: cx.now,
        };
        let (mut stack, name_server) = (cx.stack.gateways(), self.addresses.name_server);
        stack.process_pending(cx.now, &mut directory);
        for (_, gateway) in &mut self.gateways {
            stack.transmit(gateway.id, |packet| gateway.tun.write(packet));
        }
        let (first, mut bytes) = (self.first_reader, 0);
        let mut first_read = None;
        for index in (first..self.gateways.capacity()).chain(0..first) {
            let Some(gateway) = self.gateways.get_mut(index).filter(|it| it.is_ready) else {
                continue;
            };
            if bytes >= BATCH_BYTES {
                break;
            }
            // The next iteration starts just after the first gateway that this one has read.
            self.first_reader = *first_read.get_or_insert(index) + 1;
            // This test for the program's end must come before the reads. If the program has ended
            // and the device is then found empty, all of the program's packets have been read.
            if let Owner::Program(liveness) = &gateway.owner
                && liveness.has_ended()
            {
                liveness.deregister(&cx.registry);
                gateway.owner = Owner::Draining(DRAIN_BATCHES);
            }
            for _ in 0..BATCH {
                if bytes >= BATCH_BYTES {
                    break;
                }
                let read = gateway.tun.read(&mut cx.scratch);
                match read.inspect(|packet| bytes += packet.bytes.len()) {
                    Ok(KernelPacket { bytes: packet, .. })
                        if TcpNameServer::wants(name_server, packet) =>
                    {
                        if let Err(error) = gateway.pass_to_name_server(cx.now, name_server, packet)
                        {
                            directory
                                .warnings
                                .warn(format_args!("a gateway cannot serve DNS over TCP: {error}"));
                        }
                    }
                    Ok(packet) => stack.receive(cx.now, gateway.id, packet, &mut directory),
                    Err(error) => {
                        gateway.is_ready = false;
                        if error.kind() != ErrorKind::WouldBlock {
                            directory.warnings.warn(format_args!(
                                "a gateway has lost its device, and is closed: {error}"
                            ));
                            stack.abort(gateway.id);
                        }
                        break;
                    }
                }
            }
            // Draining ends when the device is empty, or after its last allowed batch.
            match &mut gateway.owner {
                Owner::Draining(batches @ 1..) if gateway.is_ready => *batches -= 1,
                Owner::Draining(_) => {
                    gateway.owner = Owner::Drained;
                    stack.drain(gateway.id);
                }
                _ => {}
            }
        }
    }

    /// Closes the gateways that have finished. Closing a device also releases its network
    /// namespace.
    pub fn remove_finished(&mut self, cx: &mut Context) {
        self.gateways.retain(|_, gateway| {
            let is_gone = cx.stack.gateways().reap(gateway.id);
            if is_gone {
                deregister(cx, &gateway.tun, &gateway.owner);
            }
            !is_gone
        });
    }

    /// Resets the gateways' connections at shutdown. The connections of programs that have already
    /// ended are reset only if `even_ended` is set, and are otherwise left to finish sending.
    pub fn abort_connections(&mut self, cx: &mut Context, even_ended: bool) {
        for (_, gateway) in &self.gateways {
            if even_ended || matches!(gateway.owner, Owner::Daemon | Owner::Program(_)) {
                cx.stack.gateways().abort(gateway.id);
            }
        }
    }
}

fn deregister(cx: &Context, tun: &Tun, owner: &Owner) {
    tun.deregister(&cx.registry);
    if let Owner::Program(liveness) = owner {
        liveness.deregister(&cx.registry);
    }
}
