//! Messages that carry descriptors.

use std::io::{self, IoSlice};
use std::mem::offset_of;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

/// There is room for at least this many descriptors in one message. The kernel closes any beyond it.
const MAX_DESCRIPTORS: usize = 4;

/// A message that has been received.
pub struct Received {
    /// Its length; 0 when the other end has closed.
    pub len: usize,
    /// The descriptors that came with it, set to close on `exec`.
    pub descriptors: Vec<OwnedFd>,
    /// Some were lost: there were too many, or this process is at its limit.
    pub lost_descriptors: bool,
    /// The sender's user at the time, if the socket has `SO_PASSCRED`.
    pub user: Option<u32>,
}

/// Sends one message. `flags` are those of `sendmsg`.
pub fn send(
    socket: BorrowedFd,
    message: &[u8],
    descriptors: &[BorrowedFd],
    flags: i32,
) -> io::Result<()> {
    let descriptors: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = (!descriptors.is_empty()).then_some(ControlMessage::ScmRights(&descriptors));
    let flags = MsgFlags::from_bits_retain(flags) | MsgFlags::MSG_NOSIGNAL;
    sendmsg::<()>(
        socket.as_raw_fd(),
        &[IoSlice::new(message)],
        rights.as_slice(),
        flags,
        None,
    )?;
    Ok(())
}

/// Receives one message. `flags` are those of `recvmsg`.
pub fn receive(socket: BorrowedFd, buffer: &mut [u8], flags: i32) -> io::Result<Received> {
    #[repr(C)]
    struct Control(
        [libc::cmsghdr; 2],
        [libc::ucred; 2],
        [RawFd; MAX_DESCRIPTORS],
    );

    // SAFETY: both are plain C structs, for which all zeros is a valid value.
    let (mut control, mut message): (Control, libc::msghdr) = unsafe { std::mem::zeroed() };
    let mut part = io::IoSliceMut::new(buffer);
    message.msg_iov = (&raw mut part).cast();
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut control).cast();
    message.msg_controllen = size_of::<Control>();

    // By hand, since nix hides the descriptors of a truncated message, and they would leak. By
    // system call, since the C library's `recvmsg` may be ours.
    let flags = flags | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: `message` points at `buffer` and `control`, with their lengths, and they outlive the call.
    let len = unsafe {
        libc::syscall(
            libc::SYS_recvmsg,
            socket.as_raw_fd(),
            &raw mut message,
            flags,
        )
    };
    let len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;
    // SAFETY: the kernel has just filled in `message`, and nothing else owns what it installed.
    let descriptors = unsafe {
        descriptors_in(&message)
            .map(|fd| OwnedFd::from_raw_fd(fd))
            .collect()
    };
    // SAFETY: the kernel has just filled in `message`.
    let credentials = unsafe { ancillary(&message) }
        .find(|(kind, _)| *kind == (libc::SOL_SOCKET, libc::SCM_CREDENTIALS));
    let user =
        credentials.and_then(|(_, data)| data.get(offset_of!(libc::ucred, uid)..)?.first_chunk());
    Ok(Received {
        user: user.copied().map(u32::from_ne_bytes),
        len,
        descriptors,
        lost_descriptors: message.msg_flags & libc::MSG_CTRUNC != 0,
    })
}

/// The descriptors that a message brought.
///
/// # Safety
/// `recvmsg` must have filled in `message`, and its control buffer must still be there.
pub unsafe fn descriptors_in(message: &libc::msghdr) -> impl Iterator<Item = RawFd> {
    // SAFETY: the caller's promise.
    let all = unsafe { ancillary(message) };
    all.filter(|(kind, _)| *kind == (libc::SOL_SOCKET, libc::SCM_RIGHTS))
        .flat_map(|(_, data)| data.as_chunks().0.iter().copied().map(RawFd::from_ne_bytes))
}

/// The level, type and data of each control message in `message`.
///
/// # Safety
/// Its control buffer must be null or as long as it says.
pub unsafe fn ancillary(message: &libc::msghdr) -> impl Iterator<Item = ((i32, i32), &[u8])> {
    const HEADER: usize = size_of::<libc::cmsghdr>();
    let mut rest: &[u8] = match message.msg_control.is_null() {
        true => &[],
        // SAFETY: the caller's promise.
        false => unsafe {
            std::slice::from_raw_parts(message.msg_control.cast(), message.msg_controllen)
        },
    };
    std::iter::from_fn(move || {
        // SAFETY: the slice is a header long, and any bytes are a valid header.
        let header = unsafe {
            rest.get(..HEADER)?
                .as_ptr()
                .cast::<libc::cmsghdr>()
                .read_unaligned()
        };
        let data = rest.get(HEADER..header.cmsg_len)?;
        let next = header.cmsg_len.next_multiple_of(size_of::<usize>());
        rest = rest.get(next..).unwrap_or_default();
        Some(((header.cmsg_level, header.cmsg_type), data))
    })
}
