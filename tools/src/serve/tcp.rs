//! Runs one service of `ipx serve` on TCP, with a thread for each connection.

use std::io::{self, ErrorKind, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ipxsock::{Client, Host, TcpListener, TcpStream};
use parking_lot::Mutex;

use super::service::{self, CHARGEN_PERIOD, Service};

/// Connections beyond these limits are reset at once. The limits count the connections of all four
/// services (echo, discard, daytime and chargen) together.
const MAX_CONNECTIONS: usize = 512;
const MAX_CONNECTIONS_PER_HOST: usize = 64;

/// The remote host of each open connection.
#[derive(Default)]
pub struct Connections(Mutex<Vec<Host>>);

/// Counts one connection against the limits, until this permit is dropped.
struct Permit(Arc<Connections>, Host);

impl Permit {
    fn new(connections: &Arc<Connections>, host: Host) -> Option<Self> {
        let mut hosts = connections.0.lock();
        let from_host = hosts.iter().filter(|&&other| other == host).count();
        (hosts.len() < MAX_CONNECTIONS && from_host < MAX_CONNECTIONS_PER_HOST).then(|| {
            hosts.push(host);
            Self(connections.clone(), host)
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut hosts = self.0.0.lock();
        if let Some(index) = hosts.iter().position(|&host| host == self.1) {
            hosts.swap_remove(index);
        }
    }
}

/// Accepts connections until the daemon stops.
pub fn serve(
    service: Service,
    daemon: &Arc<Client>,
    listener: &TcpListener,
    connections: &Arc<Connections>,
) -> io::Result<()> {
    loop {
        match listener.accept() {
            Ok(stream) => {
                // Until the service has finished, closing must reset the connection. Otherwise the
                // peer would think that it had a complete answer when we close a connection that
                // exceeds the limits, or when `ipx serve` exits.
                if daemon.set_reset_on_close(&stream, true).is_ok()
                    && let Some(permit) = Permit::new(connections, stream.peer_addr().host)
                {
                    let daemon = daemon.clone();
                    // An error, here or in the thread, affects only this connection.
                    let _ = thread::Builder::new().spawn(move || {
                        let _permit = permit;
                        serve_connection(service, &daemon, &stream)
                    });
                }
            }
            Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
            // Most likely, descriptors have run out. The peer waits in the backlog until one is
            // free.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve_connection(service: Service, daemon: &Client, mut stream: &TcpStream) -> io::Result<()> {
    // The peer may be a stack under development, which often restarts without closing its
    // connections. Keep-alives detect that, and so free the `Permit`.
    daemon.set_keepalive(stream, true)?;
    match service {
        Service::Echo => _ = io::copy(&mut { stream }, &mut stream)?,
        Service::Discard => discard(stream)?,
        Service::Daytime => {
            stream.write_all(&service::daytime())?;
            stream.shutdown(Shutdown::Write)?;
            // Closing with unread data would reset the connection.
            discard(stream)?;
        }
        Service::Chargen => return send_chargen(stream),
    }
    daemon.set_reset_on_close(stream, false)
}

fn discard(mut stream: &TcpStream) -> io::Result<()> {
    io::copy(&mut stream, &mut io::sink()).map(drop)
}

/// Sends chargen's pattern, and discards what the peer sends. It stops when a write fails, as after
/// a reset. The peer's FIN alone does not stop it.
fn send_chargen(mut stream: &TcpStream) -> io::Result<()> {
    let pattern = service::chargen(CHARGEN_PERIOD);
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, move || discard(stream))?;
        loop {
            stream.write_all(&pattern)?;
        }
    })
}
