//! Serves a program's IP clients while no daemon does.
//!
//! It takes something from one side only when the other has room, so it never holds anything that
//! a hand-over could lose.

use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use ipnet::Ipv4Net;
use ipxcontrol::{Address, Envelope, Purpose, SocketKey, passing};
use nix::errno::Errno;
use nix::poll::PollFlags;
use nix::sys::socket::{MsgFlags, recv};

use super::item::{Item, is_ready};
use super::resets;
use crate::context::PAUSE;
use crate::sockets::kernel;

pub(super) fn serve(
    item: &mut Item,
    [_, other]: [PollFlags; 2],
    ranges: &[Ipv4Net],
    scratch: &mut [u8],
) {
    let Some(key) = item.label.map(|label| label.key) else {
        if let Some(device) = item.device()
            && resets::answer_all(device, scratch).is_err()
        {
            // The program has removed its device, so there is nothing left to resume.
            item.is_orphan = false;
        }
        return;
    };
    let has_room = |socket| is_ready(socket, libc::POLLOUT);
    (item.end_is_full, item.kernel_is_full) = (
        !has_room(item.end.as_fd()),
        is_datagram(item) && item.kernel().is_some_and(|kernel| !has_room(kernel)),
    );
    let has_arrival = other.intersects(PollFlags::POLLIN | PollFlags::POLLERR) && !item.end_is_full;
    match (&item.kept.purpose, item.kernel().filter(|_| has_arrival)) {
        (Purpose::Listener { .. }, Some(kernel)) => pass_connection(kernel, item.end.as_fd(), key),
        (Purpose::Datagram { peer, .. }, Some(kernel)) => {
            let is_heard = peer.is_none_or(|peer| is_the_kernels(peer, ranges));
            pass_datagram(kernel, item.end.as_fd(), key, is_heard, scratch);
        }
        _ => {}
    }
    if let Purpose::Datagram { peer, .. } = item.kept.purpose
        && !item.kernel_is_full
    {
        match recv(item.end.as_raw_fd(), scratch, MsgFlags::MSG_DONTWAIT) {
            Ok(0) => item.is_drained = is_ready(item.end.as_fd(), libc::POLLRDHUP),
            Ok(len) => send_datagram(item, key, peer, ranges, &scratch[..len]),
            Err(Errno::EAGAIN | Errno::ECONNRESET | Errno::EINTR) => {}
            Err(_) => item.is_drained = true,
        }
    }
}

fn is_datagram(item: &Item) -> bool {
    matches!(item.kept.purpose, Purpose::Datagram { .. })
}

pub(super) fn is_the_kernels(address: Address, ranges: &[Ipv4Net]) -> bool {
    matches!(address, Address::Ip(address) if !ipxcontrol::is_the_nodes(address.ip(), ranges))
}

fn pass_connection(listener: BorrowedFd, end: BorrowedFd, key: SocketKey) {
    match kernel::accept(listener) {
        Ok((socket, envelope)) => {
            _ = passing::send(
                end,
                &envelope.seal(key),
                &[socket.as_fd()],
                libc::MSG_DONTWAIT,
            )
        }
        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
        // The client still waits, so `poll` would report it again at once.
        Err(_) => std::thread::sleep(PAUSE),
    }
}

fn pass_datagram(
    socket: BorrowedFd,
    end: BorrowedFd,
    key: SocketKey,
    is_heard: bool,
    scratch: &mut [u8],
) {
    let (sealed, data) = scratch.split_at_mut(Envelope::LEN);
    let (envelope, len) = match kernel::receive(socket, data).map_err(|error| error.raw_os_error())
    {
        Ok(datagram) if is_heard => datagram,
        Ok(_) => return,
        // Then it was only a report that woke us.
        Err(None | Some(libc::EAGAIN)) => return kernel::forget_error_reports(socket),
        Err(Some(errno)) => {
            kernel::forget_error_reports(socket);
            (Envelope::with_error(errno), 0)
        }
    };
    sealed.copy_from_slice(&envelope.seal(key));
    let _ = passing::send(
        end,
        &scratch[..Envelope::LEN + len],
        &[],
        libc::MSG_DONTWAIT,
    );
}

/// One for the node is lost, as on a link that is down.
fn send_datagram(
    item: &Item,
    key: SocketKey,
    peer: Option<Address>,
    ranges: &[Ipv4Net],
    message: &[u8],
) {
    let (envelope, data) = Envelope::open(key, message).unwrap_or((Envelope::default(), message));
    let is_for_kernel = envelope
        .remote
        .or(peer)
        .is_some_and(|remote| is_the_kernels(remote, ranges));
    let errno = match item.kernel().filter(|_| is_for_kernel) {
        Some(socket) => kernel::send(socket, &envelope, data)
            .err()
            .and_then(|error| error.raw_os_error()),
        None => Some(libc::ENETDOWN),
    };
    if let (Some(errno), Some(_)) = (errno, peer) {
        let _ = passing::send(
            item.end.as_fd(),
            &Envelope::with_error(errno).seal(key),
            &[],
            libc::MSG_DONTWAIT,
        );
    }
}
