//! Answers a client, whether the daemon does it or a keeper in its place.

use std::os::fd::AsFd;

use ipxcontrol::{Answer, encode, passing};
use socket2::Socket;

/// A client that has gone, or has no room for the answer, goes without.
pub(crate) fn send_answer(to: impl AsFd, answer: &Answer, socket: Option<&Socket>) {
    let socket = socket.map(AsFd::as_fd);
    let _ = passing::send(
        to.as_fd(),
        &encode(answer),
        socket.as_slice(),
        libc::MSG_DONTWAIT,
    );
}
