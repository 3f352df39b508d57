//! Tests the Rust client, `ipxsock`, in a mio event loop. Events are edge-triggered, so a missing
//! event makes a test time out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;

use ipxsock::{Client, Endpoint, Scope, TcpStream};
use ipxtests::{Lan, Node, TIMEOUT, accept, test_data};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::signal::Signal;

const PORT: u16 = 7;

const LISTENER: Token = Token(0);
const SERVER: Token = Token(1);
const CLIENT: Token = Token(2);

struct EventLoop(Poll);

impl EventLoop {
    fn new() -> Self {
        Self(Poll::new().unwrap())
    }

    fn watch(&self, socket: &impl AsRawFd, token: Token) {
        let both = Interest::READABLE | Interest::WRITABLE;
        let descriptor = socket.as_raw_fd();
        let source = &mut SourceFd(&descriptor);
        self.0.registry().register(source, token, both).unwrap();
    }

    fn wait(&mut self) -> Events {
        let mut events = Events::with_capacity(8);
        self.0.poll(&mut events, Some(TIMEOUT)).unwrap();
        assert!(!events.is_empty(), "no event came");
        events
    }

    /// Waits for a non-blocking connect to finish, and returns its error, if any.
    fn connect_result(&mut self, client_side: &TcpStream) -> Option<ErrorKind> {
        self.watch(client_side, CLIENT);
        while !self.wait().iter().any(|event| event.is_writable()) {}
        client_side.take_error().unwrap().map(|error| error.kind())
    }
}

/// Returns `None` for `WouldBlock`, and panics on any other error.
fn unless_blocked<T>(result: io::Result<T>) -> Option<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        result => Some(result.unwrap()),
    }
}

fn endpoint(client: &Client, node: &Node) -> Endpoint {
    client.resolve(&node.address).unwrap().port(PORT)
}

/// A stream that sends all of `unsent`, and keeps what it receives.
struct Exchange<'a> {
    stream: TcpStream,
    unsent: &'a [u8],
    received: Vec<u8>,
    saw_eof: bool,
    blocked_writes: usize,
}

impl<'a> Exchange<'a> {
    fn new(stream: TcpStream, unsent: &'a [u8]) -> Self {
        Self {
            stream,
            unsent,
            received: Vec::new(),
            saw_eof: false,
            blocked_writes: 0,
        }
    }

    /// Writes and reads as much as the event allows.
    fn serve(&mut self, event: &mio::event::Event) {
        assert!(self.stream.take_error().unwrap().is_none());
        while event.is_writable() && !self.unsent.is_empty() {
            let Some(len) = unless_blocked(self.stream.write(self.unsent)) else {
                self.blocked_writes += 1;
                break;
            };
            self.unsent = &self.unsent[len..];
            if self.unsent.is_empty() {
                self.stream.shutdown(Shutdown::Write).unwrap();
            }
        }
        if event.is_readable() {
            self.saw_eof = unless_blocked(self.stream.read_to_end(&mut self.received)).is_some();
        }
    }
}

#[test]
fn one_thread_connects_accepts_and_moves_data_both_ways() {
    let lan = Lan::default();
    let nodes = [1, 2].map(|number| lan.node(number));
    let [near, far] = nodes.each_ref().map(Node::client);
    let data = test_data(16 << 20);
    let (request, answer) = data.split_at(8 << 20);
    let mut events = EventLoop::new();

    let listener = far.listen(Scope::Unspec.port(PORT)).unwrap();
    listener.set_nonblocking(true).unwrap();
    assert!(unless_blocked(listener.accept()).is_none());
    events.watch(&listener, LISTENER);
    let stream = near.start_connect(endpoint(&near, &nodes[1])).unwrap();
    events.watch(&stream, CLIENT);

    let (mut client_side, mut server) = (Exchange::new(stream, request), None::<Exchange>);
    while !(client_side.saw_eof && server.as_ref().is_some_and(|server| server.saw_eof)) {
        for event in &events.wait() {
            match event.token() {
                LISTENER => {
                    while let Some(stream) = unless_blocked(listener.accept()) {
                        assert_eq!(stream.peer_addr(), client_side.stream.local_addr());
                        stream.set_nonblocking(true).unwrap();
                        events.watch(&stream, SERVER);
                        server = Some(Exchange::new(stream, answer));
                    }
                }
                SERVER => server.as_mut().unwrap().serve(event),
                _ => client_side.serve(event),
            }
        }
    }
    assert!(client_side.received == answer && server.unwrap().received == request);
    assert!(client_side.blocked_writes > 0, "no write had to wait");
}

#[test]
fn a_connection_is_not_writable_before_the_peer_answers() {
    let lan = Lan::default();
    let [near, far] = [1, 2].map(|number| lan.node(number));
    let _listener = far.listen(PORT);
    let (client, mut events) = (near.client(), EventLoop::new());
    far.daemon.signal(Signal::SIGSTOP);
    ipxtests::eventually("the peer has stopped", || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", far.daemon.id()));
        // T is the state of a process that a signal has stopped.
        stat.unwrap().contains(") T ")
    });

    let mut stream = client.start_connect(endpoint(&client, &far)).unwrap();
    let (mut early, mut none) = (EventLoop::new(), Events::with_capacity(1));
    early.watch(&stream, CLIENT);
    let timeout = std::time::Duration::from_millis(100);
    early.0.poll(&mut none, Some(timeout)).unwrap();
    assert!(none.is_empty());
    assert!(unless_blocked(stream.read(&mut [0])).is_none());

    far.daemon.signal(Signal::SIGCONT);
    assert_eq!(events.connect_result(&stream), None);
}

#[test]
fn take_error_gives_a_refusal_once_and_a_read_still_fails() {
    let lan = Lan::default();
    let [near, far] = [1, 2].map(|number| lan.node(number));
    let client = near.client();
    let mut stream = client.start_connect(endpoint(&client, &far)).unwrap();
    let refused = ErrorKind::ConnectionRefused;
    assert_eq!(EventLoop::new().connect_result(&stream), Some(refused));
    assert!(stream.take_error().unwrap().is_none());
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), refused);
}

#[test]
fn the_port_of_a_live_connection_can_be_chosen_and_listened_on() {
    let lan = Lan::default();
    let nodes = [1, 2].map(|number| lan.node(number));
    let [near, far] = nodes.each_ref().map(Node::client);
    let listener = far.listen(Scope::Unspec.port(PORT)).unwrap();
    let (local, remote) = (Scope::Unspec.port(5000), endpoint(&near, &nodes[1]));
    let first = near.start_connect_from(local, remote).unwrap();
    let mut first_far = accept(&listener);
    assert_eq!(first_far.peer_addr().port, 5000);

    let same_port = near.listen(local).unwrap();
    let second = far.connect(first_far.peer_addr()).unwrap();
    assert_eq!(accept(&same_port).peer_addr(), second.local_addr());
    (&first).write_all(b"x").unwrap();
    assert_eq!(first_far.read(&mut [0; 2]).unwrap(), 1);
}

#[test]
fn datagrams_go_back_and_forth_in_the_loop() {
    let lan = Lan::default();
    let nodes = [1, 2].map(|number| lan.node(number));
    let mut events = EventLoop::new();
    let sockets = [0, 1].map(|n| {
        let socket = nodes[n].client().bind(Scope::Unspec.port(PORT)).unwrap();
        socket.set_nonblocking(true).unwrap();
        events.watch(&socket, Token(n));
        socket
    });
    // Each datagram is 1,000 bytes longer than the one before, so most need fragments.
    let (data, mut buffer, mut expected) = (test_data(20_000), vec![0; 20_000], 0);
    let far = endpoint(&nodes[0].client(), &nodes[1]);
    sockets[0].send_to(&[], far).unwrap();
    while expected < data.len() {
        for event in events.wait().iter().filter(|event| event.is_readable()) {
            let socket = &sockets[event.token().0];
            while let Some((len, sender)) = unless_blocked(socket.recv_from(&mut buffer)) {
                assert!(buffer[..len] == data[..expected]);
                expected += 1000;
                if expected < data.len() {
                    socket.send_to(&data[..expected], sender).unwrap();
                }
            }
        }
    }
}
