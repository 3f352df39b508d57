//! The kinds of transfer, and the code that performs one and classifies its outcome.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::process::Command;
use std::time::{Duration, Instant};

use ipxsock::{Client, Endpoint, Scope, TcpStream};

use super::data::{Digest, digest, random_bytes};
use super::network::{File, NAMES, Network, STABLE_PORT, VICTIM_PORT};
use crate::{Finished, Run, TIMEOUT};

const ECHO_PORT: u16 = 7;
const POLL: Duration = Duration::from_millis(50);

/// How long a transfer may last once its server or a daemon has been killed. A client that only
/// reads sends nothing, so it never receives a reset and would wait forever.
const TIMEOUT_AFTER_KILL: Duration = Duration::from_secs(5);

/// How long a UDP client waits for its echo.
const DATAGRAM_WAIT: Duration = Duration::from_millis(300);

/// curl's exit codes for "could not resolve host" and "failed to connect".
const CURL_UNANSWERED: [i32; 2] = [6, 7];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    Http,
    /// HTTP from the nginx that the soak kills and restarts.
    HttpOfVictim,
    Nfs,
    Udp,
    /// A TCP connection that carries one small request and its echo.
    Short,
}

impl Load {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "HTTP",
            Self::HttpOfVictim => "HTTP, killed server",
            Self::Nfs => "NFS",
            Self::Udp => "UDP",
            Self::Short => "short connections",
        }
    }

    /// The mean time that a flow waits between two transfers.
    pub fn mean_pause(self) -> Duration {
        Duration::from_millis(match self {
            Self::Http | Self::HttpOfVictim => 400,
            Self::Nfs => 1200,
            Self::Udp | Self::Short => 150,
        })
    }
}

#[derive(Debug)]
#[expect(dead_code, reason = "the texts are for the message of a failure")]
pub enum Outcome {
    /// The client reported success, and this many bytes have the right digest.
    Complete(usize),
    /// The client reported success, but the digest is wrong.
    Corrupt(String),
    /// The transfer started, and then the client reported an error.
    Broken(String),
    /// The transfer could not start.
    Unanswered(String),
    /// The soak killed the client.
    Killed,
    /// A datagram got no reply.
    Lost,
}

impl Outcome {
    fn of(data: &[u8], expected: Digest) -> Self {
        match digest(data) == expected {
            true => Self::Complete(data.len()),
            false => Self::Corrupt(format!("{} bytes with the wrong digest", data.len())),
        }
    }

    fn failed(has_begun: bool, cause: impl ToString) -> Self {
        match has_begun {
            true => Self::Broken(cause.to_string()),
            false => Self::Unanswered(cause.to_string()),
        }
    }
}

/// One transfer from host `from` to host `to`.
pub struct Attempt<'a> {
    pub network: &'a Network,
    pub from: usize,
    pub to: usize,
    pub began: Instant,
    /// Whether the server, or the daemon at either end, has been stopped since the transfer began.
    pub was_killed: &'a dyn Fn() -> bool,
}

impl Attempt<'_> {
    /// Performs the transfer.
    pub fn make(&self, load: Load, random: &mut fastrand::Rng) -> Outcome {
        let file = random.choice(&self.network.files).unwrap();
        let outcome = match load {
            Load::Http => self.http(STABLE_PORT, file),
            Load::HttpOfVictim => self.http(VICTIM_PORT, file),
            Load::Nfs if random.u8(..3) == 0 => self.nfs_write(file, random.u64(..)),
            Load::Nfs => self.nfs_read(file, random.u8(3..=4)),
            Load::Udp | Load::Short => {
                let len = random.usize(1..2000);
                let data = random_bytes(random, len);
                match load {
                    Load::Udp => self.datagram(&data),
                    _ => self.short_connection(&data),
                }
            }
        };
        outcome.unwrap_or_else(|failure| failure)
    }

    /// This and the other transfers return their outcome in both `Ok` and `Err`. The `Err` only
    /// lets `?` end a transfer early.
    fn http(&self, port: u16, file: &File) -> Result<Outcome, Outcome> {
        let url = format!("http://{}.ipx:{port}/{}", NAMES[self.to], file.name);
        let curl = self.run(self.command(&["curl", "-sSf", &url]))?;
        Ok(match curl.status.code() {
            Some(0) => Outcome::of(&curl.stdout, file.digest),
            code => Outcome::failed(!CURL_UNANSWERED.map(Some).contains(&code), curl.stderr),
        })
    }

    fn nfs_read(&self, file: &File, version: u8) -> Result<Outcome, Outcome> {
        let url = self.nfs_url(&file.name, version);
        let cat = self.run(self.command(&["nfs-cat", &url]))?;
        Ok(match cat.status.success() {
            true => Outcome::of(&cat.stdout, file.digest),
            false => Outcome::failed(!cat.stdout.is_empty(), cat.stderr),
        })
    }

    fn nfs_write(&self, file: &File, number: u64) -> Result<Outcome, Outcome> {
        let name = format!("upload{number}");
        let mut copy = self.command(&["nfs-cp"]);
        copy.arg(self.network.lan.path("www").join(&file.name));
        copy.arg(self.nfs_url(&name, 3));
        let copy = self.run(copy);
        let path = self.network.servers(self.to).nfs.path(&name);
        let written = fs::read(&path).and_then(|data| fs::remove_file(&path).map(|()| data));
        let copy = copy?;
        Ok(match copy.status.success() {
            true => Outcome::of(&written.unwrap_or_default(), file.digest),
            false => Outcome::failed(written.is_ok(), copy.stderr),
        })
    }

    /// Turns reconnection off. If libnfs 4.0 reconnects in the middle of a reply, it treats the
    /// next reply as the rest of the first. It does that on Linux's TCP too.
    ///
    /// Also names the server's ports, so that libnfs does not ask rpcbind. rpcbind has neither
    /// keep-alives nor an idle timeout, so it would hold for ever the connection of a client whose
    /// daemon was killed, and that would look like a leak.
    fn nfs_url(&self, name: &str, version: u8) -> String {
        format!(
            "nfs://{}.ipx/export/{name}?version={version}&autoreconnect=0&nfsport=2049&mountport=20048",
            NAMES[self.to]
        )
    }

    fn datagram(&self, data: &[u8]) -> Result<Outcome, Outcome> {
        let exchange = || {
            let (client, server) = self.echo_server()?;
            let socket = client.bind(Scope::Unspec.port(0))?;
            socket.set_read_timeout(Some(DATAGRAM_WAIT))?;
            // Ports are reused, so this socket could receive a late reply to an earlier datagram.
            // Each datagram therefore carries its own digest.
            socket.send_to(&[&digest(data), data].concat(), server)?;
            let mut answer = vec![0; 4096];
            let (len, _) = socket.recv_from(&mut answer)?;
            io::Result::Ok(match answer[..len].split_first_chunk() {
                Some((expected, data)) => Outcome::of(data, *expected),
                None => Outcome::Corrupt(format!("a datagram of {len} bytes")),
            })
        };
        exchange().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Outcome::Lost,
            _ => Outcome::failed(false, error),
        })
    }

    fn short_connection(&self, data: &[u8]) -> Result<Outcome, Outcome> {
        let mut stream = (self.echo_server())
            .and_then(|(client, server)| client.connect(server))
            .map_err(|error| Outcome::failed(false, error))?;
        let sent = (stream.write_all(data))
            .and_then(|()| stream.shutdown(Shutdown::Write))
            .and_then(|()| stream.set_read_timeout(Some(POLL)));
        sent.map_err(|error| Outcome::failed(true, error))?;
        let answer = self.read_to_end(stream)?;
        Ok(Outcome::of(
            &answer,
            digest(&[&digest(data), data].concat()),
        ))
    }

    fn read_to_end(&self, mut stream: TcpStream) -> Result<Vec<u8>, Outcome> {
        let mut answer = Vec::new();
        loop {
            match stream.read_to_end(&mut answer) {
                Ok(_) => return Ok(answer),
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.check_timeout()?,
                Err(error) => return Err(Outcome::failed(true, error)),
            }
        }
    }

    fn echo_server(&self) -> io::Result<(Client, Endpoint)> {
        let client = Client::open(&self.network.nodes[self.from].read().control)?;
        let server = client.resolve(NAMES[self.to])?;
        Ok((client, server.port(ECHO_PORT)))
    }

    fn command(&self, words: &[&str]) -> Command {
        self.network.nodes[self.from].read().run(words)
    }

    /// Runs a client program until it exits, times out, or is killed by `Fault::KillClients`.
    fn run(&self, mut client: Command) -> Result<Finished, Outcome> {
        let must_kill = self.network.fault_counters.clients.watch();
        let client = client.start();
        while client.is_running() {
            if must_kill() {
                return Err(Outcome::Killed);
            }
            self.check_timeout()?;
            std::thread::sleep(POLL);
        }
        Ok(client.finish())
    }

    fn check_timeout(&self) -> Result<(), Outcome> {
        let limit = if (self.was_killed)() {
            TIMEOUT_AFTER_KILL
        } else {
            TIMEOUT
        };
        match self.began.elapsed() < limit {
            true => Ok(()),
            false => Err(Outcome::failed(true, format!("no end after {limit:?}"))),
        }
    }
}
