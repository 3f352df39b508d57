//! `ipx serve`: runs the classic test services (echo, discard, daytime and chargen), so that
//! another stack has servers to test against.
//!
//! [`service`] says what each service sends. [`tcp`] and [`udp`] run one service on one socket, and
//! this file starts a thread for each of the eight sockets.

mod service;
mod tcp;
mod udp;

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::Context;
use ipxsock::{Client, Family, Scope};

use self::service::Service;

const EXAMPLES: &str = "\
Examples:
  ipx serve

Every station that can reach the node can use the services. The UDP services do not answer a
broadcast, or a datagram from the port of another such service.";

/// Runs echo (7), discard (9), daytime (13) and chargen (19) on the node's TCP and UDP
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Serve {}

impl Serve {
    pub fn run(self) -> anyhow::Result<()> {
        let mut stop_signals = File::from(ipxtap::signalfd_for_sigint_and_sigterm()?);
        let daemon = Arc::new(Client::from_env()?);
        let connections = Arc::new(tcp::Connections::default());
        // The first thread to end gives the command its result. A service's thread ends with an
        // error when the daemon stops. One more thread waits for SIGINT or SIGTERM, and then ends
        // with success.
        let (finish, finished) = mpsc::channel();
        let spawn = |work: Box<dyn FnOnce() -> io::Result<()> + Send>| {
            let finish = finish.clone();
            thread::Builder::new().spawn(move || finish.send(work()))
        };
        for service in Service::ALL {
            let binding = Scope::Family(Family::Ipx).port(service.port());
            let cannot_open = |protocol| {
                format!(
                    "cannot serve {protocol} port {} (`ipx sockets` shows the ports in use)",
                    service.port()
                )
            };
            let listener = daemon.listen(binding).with_context(|| cannot_open("TCP"))?;
            let socket = daemon.bind(binding).with_context(|| cannot_open("UDP"))?;
            let (daemon, connections) = (daemon.clone(), connections.clone());
            spawn(Box::new(move || {
                tcp::serve(service, &daemon, &listener, &connections)
            }))?;
            spawn(Box::new(move || udp::serve(service, &socket)))?;
        }
        spawn(Box::new(move || {
            stop_signals.read_exact(&mut [0; size_of::<nix::libc::signalfd_siginfo>()])
        }))?;
        eprintln!(
            "ipx: serving echo (7), discard (9), daytime (13) and chargen (19) on TCP and UDP"
        );
        Ok(finished.recv()??)
    }
}
