//! Writes control messages for a program's `recvmsg`.

use std::ffi::c_int;

use libc::msghdr;

/// Appends one with the data of `fields`, if it fits.
///
/// # Safety
/// The control buffer has `room` bytes, of which `msg_controllen` are used.
pub(super) unsafe fn append(
    message: &mut msghdr,
    room: usize,
    (cmsg_level, cmsg_type): (c_int, c_int),
    fields: &[&[u8]],
) {
    let cmsg_len =
        size_of::<libc::cmsghdr>() + fields.iter().map(|field| field.len()).sum::<usize>();
    let start = message.msg_controllen;
    if start + cmsg_len > room {
        return message.msg_flags |= libc::MSG_CTRUNC;
    }
    // SAFETY: the caller's promise, and the header and fields end within `room`.
    unsafe {
        let header = message.msg_control.byte_add(start).cast::<libc::cmsghdr>();
        header.write_unaligned(libc::cmsghdr {
            cmsg_len,
            cmsg_level,
            cmsg_type,
        });
        for (n, &byte) in fields.iter().copied().flatten().enumerate() {
            header.add(1).cast::<u8>().add(n).write(byte);
        }
    }
    message.msg_controllen = room.min(start + cmsg_len.next_multiple_of(size_of::<usize>()));
}
