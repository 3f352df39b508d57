//! Requests from a member of `--group` that carry descriptors which the preload library would never
//! send. The tests speak the daemon's control protocol directly.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ipxcontrol::pair::Pair;
use ipxcontrol::{
    Address, Attachments, CloseReason, ControlConnection, FdKind, Local, Open, Request, SocketKey,
    SocketKind, SocketMetadata, Spec, call_with,
};
use ipxtests::{Lan, Node};
use nix::libc;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::net::SocketFlags;
use rustix::thread::{Gid, Uid, set_thread_groups, set_thread_uid};

use crate::users::shared_node;

const NOGROUP: u32 = 65534;

/// Opens a control connection from a thread that runs as `user`.
fn connect_as(node: &Node, user: u32) -> ControlConnection {
    node.host.enter(|| {
        set_thread_groups(&[Gid::from_raw(NOGROUP)]).unwrap();
        set_thread_uid(Uid::from_raw(user)).unwrap();
        ControlConnection::open(&node.control).unwrap()
    })
}

/// Sends a request, and returns the `errno` of its refusal.
fn ask(
    connection: &ControlConnection,
    request: &Request,
    attachments: Attachments<BorrowedFd>,
) -> Result<(), i32> {
    let answer = call_with(connection.socket.as_fd(), request, attachments);
    answer.map(drop).map_err(|failure| failure.errno)
}

/// Asks the daemon to open a socket on a new Unix socket pair, and returns the program's end of the
/// pair and the answer. `proof` is a bound kernel socket, which shows that the kernel let the
/// program bind that port.
fn open(
    connection: &ControlConnection,
    key: SocketKey,
    spec: Spec,
    proof: Option<BorrowedFd>,
) -> (OwnedFd, Result<(), i32>) {
    let kind = spec.into();
    let pair = Pair::new(&SocketMetadata { key, kind }, SocketFlags::CLOEXEC).unwrap();
    let attachments = Attachments::of(FdKind::DaemonEnd, pair.daemon_end.as_fd())
        .with(FdKind::KernelSocket, proof);
    let answer = ask(
        connection,
        &Request::Open(Open::new(key, spec)),
        attachments,
    );
    (pair.program_end.into(), answer)
}

fn local(address: SocketAddr) -> Local {
    let v6_only = false;
    Local::Ip { address, v6_only }
}

fn epoll_with(files: &[BorrowedFd]) -> OwnedFd {
    let instance = epoll::create(CreateFlags::CLOEXEC).unwrap();
    for file in files {
        epoll::add(&instance, file, EventData::new_u64(0), EventFlags::ONESHOT).unwrap();
    }
    instance
}

#[test]
fn an_accepted_connection_is_no_proof_of_a_low_port() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let member = connect_as(&node, 2001);
    let (listener, _client) = node.host.enter(|| {
        let listener = TcpListener::bind("0.0.0.0:80").unwrap();
        (listener, TcpStream::connect("127.0.0.1:80").unwrap())
    });
    let (accepted, _) = listener.accept().unwrap();
    let listen_as = |socket: BorrowedFd| {
        let address = rustix::net::getsockname(socket).unwrap();
        let address = SocketAddr::try_from(address).unwrap();
        assert_eq!(address.port(), 80);
        let spec = Spec::Listener {
            local: local(address),
            backlog: 1,
        };
        open(&member, SocketKey::random(), spec, Some(socket)).1
    };

    // Once it is disconnected, the accepted socket shows the wildcard address and the listener's
    // port, as if its holder had been allowed to bind that port.
    rustix::net::connect_unspec(&accepted).unwrap();
    assert_eq!(listen_as(accepted.as_fd()), Err(libc::EACCES));
    assert_eq!(listen_as(listener.as_fd()), Ok(()));
}

#[test]
fn an_oversized_weak_reference_blocks_only_its_sender() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let [first, second] = [2001, 2002].map(|user| connect_as(&node, user));
    let (reader, writer) = std::io::pipe().unwrap();
    // A weak reference is an epoll instance that identifies one kernel socket without keeping it
    // open. One that holds two files is oversized.
    let attach = |member, files: &[BorrowedFd]| {
        let weak = epoll_with(files);
        let attachments = Attachments::of(FdKind::WeakReference, weak.as_fd());
        ask(member, &Request::Attach, attachments)
    };
    let both = [reader.as_fd(), writer.as_fd()];
    // ENOENT is the normal answer here, since a pipe is not a socket that the daemon knows. After
    // an oversized reference, the daemon answers that user with EPERM for a minute.
    assert_eq!(attach(&first, &both[..1]), Err(libc::ENOENT));
    assert_eq!(attach(&first, &both), Err(libc::E2BIG));
    assert_eq!(attach(&first, &both[..1]), Err(libc::EPERM));
    assert_eq!(attach(&second, &both[..1]), Err(libc::ENOENT));
}

/// The daemon tells a program why a connection ended by binding its end of their Unix socket pair
/// to an abstract address that encodes the reason. Here the address that could be predicted from
/// the socket's key is already bound.
#[test]
fn the_reason_for_a_close_arrives_though_its_obvious_address_is_taken() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let member = connect_as(&node, 2001);
    let (key, reason) = (
        SocketKey::random(),
        CloseReason::ConnectFailed(libc::EACCES),
    );
    let spec = Spec::Connection {
        local: local("0.0.0.0:80".parse().unwrap()),
        remote: Address::Ip("198.18.0.1:80".parse().unwrap()),
    };
    node.host.enter(|| {
        let kind = SocketKind::Closed {
            local: None,
            reason,
        };
        let _taken = Pair::new(&SocketMetadata { key, kind }, SocketFlags::CLOEXEC).unwrap();
        let (end, answer) = open(&member, key, spec, None);
        assert_eq!(answer, Err(libc::EACCES));
        assert_eq!(CloseReason::of(end.as_fd()), Some(reason));
    });
}
