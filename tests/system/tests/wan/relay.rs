//! A TCP relay that acts as a leased line. It sits between two daemons, records the traffic, and
//! can be cut. It is unrelated to Frame Relay and to the process `ipx-relay`.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ipxtests::{Namespace, eventually};

/// Bytes as they were read, after a flag that is true if the side that opened the connection sent
/// them.
pub type Chunk = (bool, Vec<u8>);

#[derive(Default)]
struct State {
    chunks: Vec<Chunk>,
    /// How many more bytes may cross before the line is cut.
    remaining_bytes: Option<usize>,
    is_stopping: bool,
}

pub struct Relay {
    state: Arc<Mutex<State>>,
    acceptor: Option<JoinHandle<()>>,
}

impl Relay {
    /// Passes connections from one port of the namespace's loopback to another.
    pub fn start(host: &Namespace, from: u16, to: u16) -> Self {
        let listener = host.enter(|| TcpListener::bind(("127.0.0.1", from)).unwrap());
        listener.set_nonblocking(true).unwrap();
        let (state, host) = (Arc::<Mutex<State>>::default(), host.clone());
        let shared = state.clone();
        let acceptor = thread::spawn(move || {
            while !shared.lock().unwrap().is_stopping {
                let Ok((caller, _)) = listener.accept() else {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                };
                let is_cut = shared.lock().unwrap().remaining_bytes == Some(0);
                let called =
                    (!is_cut).then(|| host.enter(|| TcpStream::connect(("127.0.0.1", to))));
                if let Some(Ok(called)) = called {
                    for (is_caller, ends) in
                        [(true, [&caller, &called]), (false, [&called, &caller])]
                    {
                        let (ends, shared) =
                            (ends.map(|it| it.try_clone().unwrap()), shared.clone());
                        thread::spawn(move || forward(&shared, is_caller, ends));
                    }
                }
            }
        });
        Self {
            state,
            acceptor: Some(acceptor),
        }
    }

    /// Cuts the line once this many more bytes have crossed, wherever in a frame that is.
    pub fn cut_after(&self, bytes: usize) {
        self.state.lock().unwrap().remaining_bytes = Some(bytes);
    }

    pub fn is_cut(&self) -> bool {
        self.state.lock().unwrap().remaining_bytes == Some(0)
    }

    pub fn restore(&self) {
        self.state.lock().unwrap().remaining_bytes = None;
    }

    /// All that has crossed, once every connection has ended.
    pub fn finish(self) -> Vec<Chunk> {
        // Each connection's threads hold a clone of the `Arc`. When they have ended, only ours and
        // the acceptor's remain.
        eventually("the connections end", || {
            Arc::strong_count(&self.state) == 2
        });
        std::mem::take(&mut self.state.lock().unwrap().chunks)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_stopping = true;
        _ = self.acceptor.take().map(JoinHandle::join);
    }
}

/// Forwards one direction, until either connection closes. That happens at the latest when its
/// daemon exits.
fn forward(state: &Mutex<State>, is_caller: bool, [mut from, mut to]: [TcpStream; 2]) {
    let mut buffer = [0; 4096];
    to.set_nodelay(true).unwrap();
    while let Ok(read @ 1..) = from.read(&mut buffer) {
        let mut state = state.lock().unwrap();
        let len = read.min(state.remaining_bytes.unwrap_or(read));
        state.remaining_bytes = state
            .remaining_bytes
            .map(|remaining_bytes| remaining_bytes - len);
        state.chunks.push((is_caller, buffer[..len].into()));
        let is_cut = state.remaining_bytes == Some(0);
        drop(state);
        if to.write_all(&buffer[..len]).is_err() || is_cut {
            break;
        }
    }
    for end in [from, to] {
        _ = end.shutdown(Shutdown::Both);
    }
}
