//! The event loop, with the daemon's startup and shutdown.
//!
//! [`Daemon::start`] opens everything, and [`Daemon::run`] repeats [`Daemon::run_iteration`] on one
//! thread. An iteration waits for events, and records each in the part of the daemon that owns the
//! descriptor (links, sockets, gateways and so on). Each part then does a bounded amount of work.

mod busy_poll;
mod reload;
mod wall_clock;

use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use anyhow::Context as _;
use ipxstack::{Instant, Role, Stack};
use mio::{Events, Poll};
use nix::sys::signalfd::SignalFd;

use self::busy_poll::BusyPoller;
use self::reload::Reloads;
use self::wall_clock::WallClockMonitor;
use crate::Settings;
use crate::capture::CaptureFile;
use crate::context::addresses::Addresses;
use crate::context::registry::RegistryExt;
use crate::context::token::EventSource;
use crate::context::{Context, SCRATCH_LEN};
use crate::control::names::Names;
use crate::control::{Control, RequestHandler};
use crate::divert::Diverts;
use crate::gateway::{GatewayAddresses, Gateways};
use crate::host::routes::warn_if_routed;
use crate::host::warnings::Warnings;
use crate::links::{Links, NodeSettings};
use crate::sockets::Sockets;
use crate::state::{StandIns, StateDirectory};

/// The first step of a shutdown: how long to keep sending the data of connections that programs
/// have already closed.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// The second step of a shutdown: how long to spend on resetting the connections that remain.
const RESET_TIMEOUT: Duration = Duration::from_millis(500);

/// The third and last step of a shutdown: how long to send, at a limited rate, the announcements
/// that our routes and services are unreachable. Any that remain are then sent in one burst.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(2);

/// The warning that is logged on SIGCONT.
const RESUMED: &str = "resumed by SIGCONT: connections continue, unless their peers timed out while the daemon was suspended";

/// One running daemon, which is one IPX node.
pub struct Daemon {
    poller: BusyPoller,
    events: Events,
    started: std::time::Instant,
    /// Logs a warning when the system's time of day jumps.
    wall_clock: WallClockMonitor,
    /// What all the parts share, including the protocol stack and the current time.
    cx: Context,
    links: Links,
    sockets: Sockets,
    /// The TUN devices through which the kernel's own TCP and UDP reach IPX.
    gateways: Gateways,
    /// The sockets through which `ipx check` exchanges whole IPX packets with a peer.
    diverts: Diverts,
    /// The control socket and its clients. `None` once the daemon is stopping.
    control: Option<Control>,
    names: Names,
    /// The settings from the command line alone. A reload merges them with the configuration file
    /// again.
    flags: Settings,
    /// The settings in effect: the flags merged with the configuration file.
    settings: Settings,
    reloads: Reloads,
    signals: Option<SignalFd>,
    /// Keeps the state directory locked.
    _state: StateDirectory,
}

impl Daemon {
    /// Opens the control socket, state directory, links and gateway that `flags` and the
    /// configuration file specify. Clients can connect as soon as this returns, and [`Daemon::run`]
    /// will serve them.
    pub fn start(flags: Settings) -> anyhow::Result<Self> {
        let settings = flags.clone().load()?;
        let poll = Poll::new()?;
        let control = Control::open(
            settings.control_path()?,
            settings.group.clone(),
            poll.registry(),
        )?;
        let state = StateDirectory::open(settings.state_path()?)?;

        let pool = settings.stand_in_pool();
        let mut addresses = Addresses::new(StandIns::open(&state, pool)?, Vec::new());
        addresses.reconfigure(settings.subnets(), &settings.stand_ins);

        let mut cx = Context {
            stack: new_stack(&settings)?,
            addresses,
            registry: poll.registry().try_clone()?,
            now: Instant::ZERO,
            scratch: vec![0; SCRATCH_LEN],
            warnings: Warnings::default(),
            descriptor_budget: Default::default(),
        };
        let mut links = Links::new(NodeSettings {
            node: state.node()?,
            name: settings.name.clone(),
            internal_network: settings.internal_network,
            wan_pool: settings.wan_pool.clone(),
            wan_numbers: Default::default(),
        });
        for link in &settings.links {
            links.open(&mut cx, link.clone())?;
        }
        let mut gateways = Gateways::new(GatewayAddresses::new(pool));
        if let Some(name) = &settings.gateway {
            gateways.open_for_host(&mut cx, name, settings.publish.clone())?;
        }
        // Creating the capture file truncates it. Do that last, so that a failed start keeps an
        // earlier capture.
        if let Some(path) = &settings.pcap {
            links.capture.file = CaptureFile::create(path)?;
        }
        links.log_status(&cx.stack);
        log::info!(
            "ready, with the control socket at {}",
            control.path().display()
        );
        warn_if_routed(pool, settings.gateway.as_deref());

        Ok(Self {
            cx,
            poller: BusyPoller::new(poll),
            events: Events::with_capacity(1024),
            started: std::time::Instant::now(),
            wall_clock: WallClockMonitor::default(),
            links,
            sockets: Sockets::new(settings.tcp().limits.memory),
            gateways,
            diverts: Diverts::default(),
            control: Some(control),
            names: Names::new(settings.name.clone(), settings.hosts.clone()),
            flags,
            settings,
            reloads: Reloads::default(),
            signals: None,
            _state: state,
        })
    }

    /// Makes the daemon read `signals`: it reloads its configuration on SIGHUP, and logs SIGCONT.
    pub fn with_signals(mut self, signals: SignalFd) -> anyhow::Result<Self> {
        self.cx
            .registry
            .register_readable(&signals, EventSource::Signals)?;
        self.signals = Some(signals);
        Ok(self)
    }

    /// Serves until `stop` becomes readable, and then stops cleanly.
    pub fn run(mut self, stop: BorrowedFd) -> anyhow::Result<()> {
        self.cx
            .registry
            .register_readable(&stop, EventSource::Stop)?;
        // `wait` sets `control` to `None` when `stop` becomes readable.
        while self.control.is_some() {
            self.run_iteration(None)?;
        }
        log::info!("stopping");
        // Reset the connections that programs still have open. `false` spares those that programs
        // have closed and, on a gateway, those of a program that has ended. They get some time to
        // deliver their data.
        self.sockets.abort_all(&mut self.cx, false);
        self.gateways.abort_connections(&mut self.cx, false);
        self.run_while(DRAIN_TIMEOUT, |daemon| {
            !daemon.sockets.is_empty()
                || !daemon.gateways.is_empty()
                || daemon.cx.stack.tcp().unfinished_orphans() > 0
        })?;

        // Reset whatever remains, so that peers learn of the failure without waiting for a timeout.
        self.sockets.abort_all(&mut self.cx, true);
        self.gateways.abort_connections(&mut self.cx, true);
        self.cx.stack.tcp().abort_all();
        self.run_while(RESET_TIMEOUT, |daemon| {
            daemon.cx.stack.tcp().usage().connections > 0 || !daemon.gateways.is_empty()
        })?;
        // Tell the other stations that our routes and services are now unreachable.
        self.cx.stack.start_withdrawal();
        self.run_while(WITHDRAWAL_TIMEOUT, |daemon| {
            daemon.cx.stack.is_withdrawing()
        })?;
        self.links.close_all(&mut self.cx);
        self.links.capture.file.flush();
        Ok(())
    }

    /// Runs the event loop while `unfinished` holds, for at most `timeout`.
    fn run_while(
        &mut self,
        timeout: Duration,
        unfinished: impl Fn(&mut Self) -> bool,
    ) -> anyhow::Result<()> {
        let end = self.clock() + timeout;
        while unfinished(self) && self.clock() < end {
            self.run_iteration(Some(end))?;
        }
        Ok(())
    }

    /// Waits for an event or a timer, until `limit` at the latest, and then runs each part once.
    fn run_iteration(&mut self, limit: Option<Instant>) -> anyhow::Result<()> {
        let got_sighup = self.wait(limit)?;
        self.cx.now = self.clock();
        (self.wall_clock).check(self.cx.now, || Instant::ZERO + self.started.elapsed());
        self.serve_reloads(got_sighup);
        let Self {
            cx,
            links,
            sockets,
            gateways,
            names,
            ..
        } = self;

        links.receive(cx);
        sockets.collect(cx);
        sockets.serve(cx);
        if !gateways.is_empty() {
            let own = cx.stack.address();
            gateways.serve(cx, &|name| names.resolve_locally(name, own));
        }
        self.diverts.send(cx);
        if let Some(control) = &mut self.control {
            control.serve(&mut RequestHandler {
                cx,
                sockets,
                gateways,
                diverts: &mut self.diverts,
                links,
                names,
                path_mtu: self.settings.path_mtu(),
            });
        }
        names.serve(cx.now, &mut cx.stack);
        // Packets that the node sends to itself leave the loopback queue during `poll`. That makes
        // room for blocked senders, just as transmitting on a link does. While that queue has
        // packets, the stack's deadline is zero ("poll at once"), so a zero deadline before `poll`
        // means that `poll` may make such room.
        let may_loop_back = cx.stack.deadline() == Some(Instant::ZERO);
        cx.stack.poll(cx.now);
        if links.transmit(cx) || may_loop_back {
            sockets.links_have_room();
        }
        sockets.collect(cx);
        self.diverts.deliver(cx);
        gateways.remove_finished(cx);
        links.capture_drops(&mut cx.stack);
        Ok(())
    }

    /// Waits for events, and records each in the part of the daemon that owns its descriptor.
    /// Returns whether SIGHUP arrived.
    fn wait(&mut self, limit: Option<Instant>) -> anyhow::Result<bool> {
        let deadlines = [
            limit,
            self.links.deadline(),
            self.names.deadline(),
            self.sockets.deadline(),
            self.gateways.deadline(),
            self.diverts.deadline(),
            self.control.as_ref().and_then(Control::deadline),
            self.cx.stack.deadline(),
        ];
        let timeout = deadlines
            .into_iter()
            .flatten()
            .min()
            .map(|deadline| deadline - self.clock());
        // Flush before sleeping, so that the capture file is complete whenever the daemon is idle.
        if timeout != Some(Duration::ZERO) {
            self.links.capture.file.flush();
        }
        match self.poller.wait(&mut self.events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(false),
            result => result.context("cannot wait for events")?,
        }
        // Apart from closing `control` on a stop, this loop only records events. If it opened or
        // closed anything else, a later event in the batch could carry an index that now belongs to
        // another socket, link or gateway.
        let (mut got_sighup, mut got_sigcont) = (false, false);
        for event in &self.events {
            match (event.token().into(), &mut self.control) {
                (EventSource::Stop, control) => *control = None,
                (EventSource::Signals, _) => {
                    for signal in self.signals.iter_mut().flatten() {
                        match signal.ssi_signo as i32 {
                            libc::SIGCONT => got_sigcont = true,
                            _ => got_sighup = true,
                        }
                    }
                }
                (EventSource::Link(index), _) => self.links.wake(index),
                (EventSource::Pair(index), _) => self.sockets.pair_event(index, event),
                (EventSource::LivenessPipe(index), _) => self.sockets.liveness_pipe_event(index),
                (EventSource::Gateway(index), _) => self.gateways.wake(index),
                (EventSource::Divert(index), _) => self.diverts.wake(index),
                // The thread that reads the configuration file has finished. `serve_reloads` looks
                // for its result in every iteration.
                (EventSource::Reload, _) => {}
                (EventSource::ControlSocket, Some(control)) => control.wake_listener(),
                (EventSource::ControlConnection(index), Some(control)) => control.wake(index),
                (EventSource::ControlSocket | EventSource::ControlConnection(_), None) => {}
            }
        }
        // systemd and `timeout` send SIGCONT after every SIGTERM, so do not log it at shutdown.
        if got_sigcont && self.control.is_some() {
            log::warn!("{RESUMED}");
        }
        Ok(got_sighup)
    }

    /// The stack's time: the monotonic time since the daemon started.
    fn clock(&self) -> Instant {
        Instant::ZERO + self.started.elapsed()
    }
}

fn new_stack(settings: &Settings) -> anyhow::Result<Stack> {
    let (mut config, mut seed) = (ipxstack::Config::default(), [0; 16]);
    config.path_mtu = settings.path_mtu();
    config.tcp = settings.tcp();
    config.role = settings.internal_network.map_or(Role::Host, Role::Router);
    config.name.clone_from(&settings.name);
    getrandom::fill(&mut seed)?;
    let mut stack = Stack::new(config, seed);
    stack.set_static_services(Instant::ZERO, &settings.services);
    Ok(stack)
}
