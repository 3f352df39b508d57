//! One download on a link with a 10 ms round trip, beside connections whose readers have stopped.
//! The baseline is the same download between two other nodes, which have no such connections.

use std::io::{ErrorKind, Read, Write};
use std::process::Stdio;
use std::time::{Duration, Instant};

use ipxsock::{TcpListener, TcpStream};
use ipxtests::{Lan, Node, Process, Run, eventually};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::row::Row;

const DOWNLOAD_PORT: u16 = 80;
const STALLED_PORT: u16 = 81;

/// The length of one download, slow start included. It is short because this benchmark has six rows
/// of results to measure.
const DURATION: Duration = Duration::from_millis(400);

/// How many connections are filled at a time. More would overflow the devices' queues.
const BATCH: usize = 100;

/// A writer whose reader has stopped can write a little more than this many bytes before all the
/// buffers on the way are full.
const NEARLY_FULL: usize = 600_000;

pub fn run(runs: u64) -> Vec<Row> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let (alone, loaded) = (Nodes::start(), Nodes::start());
    let (mut stalled, mut rows) = (Stalled::default(), Vec::new());
    for (count, name) in [(100, "100"), (1000, "1,000"), (10_000, "10,000")] {
        stalled.grow_to(count, &loaded);
        for (sender, direction) in [(0, "the same way"), (1, "the other way")] {
            rows.push(Row::against(
                &format!("Beside {name} stalled connections, {direction}"),
                "Mbit/s",
                runs,
                |_| loaded.download(sender),
                ("none stalled", |_| alone.download(sender)),
            ));
        }
        let resets = loaded.nodes.iter().map(|it| it.counter("tcpStalledResets"));
        eprintln!("{} were reset for lack of memory", resets.sum::<u64>());
    }
    rows
}

/// Two nodes, each with a listener for downloads.
struct Nodes {
    listeners: [TcpListener; 2],
    nodes: [Node; 2],
    _lan: Lan,
}

impl Nodes {
    fn start() -> Self {
        let lan = Lan::default();
        let nodes = [lan.node_with(1, "delay=5ms", &[]), lan.node(2)];
        Self {
            listeners: nodes.each_ref().map(|node| node.listen(DOWNLOAD_PORT)),
            nodes,
            _lan: lan,
        }
    }

    /// The rate in Mbit/s of a new connection from the node `sender` to the other.
    fn download(&self, sender: usize) -> f64 {
        let client = self.nodes[1 - sender].client();
        let server = client.resolve(&self.nodes[sender].name()).unwrap();
        let mut reader = client.connect(server.port(DOWNLOAD_PORT)).unwrap();
        let mut writer = self.listeners[sender].accept().unwrap();
        std::thread::scope(move |scope| {
            scope.spawn(move || while writer.write_all(&[0; 1 << 16]).is_ok() {});
            let (start, mut bytes, mut buffer) = (Instant::now(), 0, vec![0; 1 << 16]);
            while start.elapsed() < DURATION {
                bytes += reader.read(&mut buffer).unwrap();
            }
            let rate = bytes as f64 * 8e-6 / start.elapsed().as_secs_f64();
            // Closing with data unread causes a reset, which ends the writer's thread.
            drop(reader);
            rate
        })
    }
}

/// Connections whose buffers are full, from writers on the first node to readers on the second.
#[derive(Default)]
struct Stalled {
    writers: Vec<TcpStream>,
    /// The readers are in other processes, because one process's descriptor limit may be too low
    /// for both ends of every connection.
    readers: Vec<Process>,
}

impl Stalled {
    fn grow_to(&mut self, count: usize, Nodes { nodes, .. }: &Nodes) {
        let (listener, old_count) = (nodes[0].listen(STALLED_PORT), self.writers.len());
        let mut readers = nodes[1].run(&["python3", "-c", include_str!("programs/never_read.py")]);
        let numbers = [STALLED_PORT.into(), count - old_count].map(|it: usize| it.to_string());
        readers.arg(nodes[0].name()).args(numbers);
        self.readers.push(readers.start_with(Stdio::piped()));
        self.writers.resize_with(count, || {
            let writer = ipxtests::accept(&listener);
            writer.set_nonblocking(true).unwrap();
            writer
        });
        for batch in self.writers[old_count..].chunks(BATCH) {
            let mut written = vec![0; batch.len()];
            eventually("the buffers are nearly full", || {
                for (writer, written) in batch.iter().zip(&mut written) {
                    // A daemon that is short of memory may have reset the connection.
                    *written += write_more(writer).unwrap_or(NEARLY_FULL);
                }
                written.iter().all(|&written| written >= NEARLY_FULL)
            });
        }
        eventually("the buffers are full", || {
            self.writers.iter().filter_map(write_more).sum::<usize>() == 0
        });
        eventually("nothing is in flight", || {
            nodes[0].counter("tcpCurrBufferBytes") <= count as u64 * 4096
        });
    }
}

/// Writes as much as the socket takes at once. Returns `None` if the connection has failed.
fn write_more(mut writer: &TcpStream) -> Option<usize> {
    static ZEROS: [u8; 1 << 20] = [0; 1 << 20];
    match writer.write(&ZEROS) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Some(0),
        written => written.ok(),
    }
}
