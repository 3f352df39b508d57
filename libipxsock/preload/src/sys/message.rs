//! Safe wrappers for the `msghdr` of a call that sends or receives.
//!
//! A function that the library exports in place of libc's declares the program's pointers valid
//! once, in the `unsafe` call that creates an [`Outgoing`] or an [`Incoming`]. The rest of the
//! library then needs no `unsafe` to use them.

use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;

use ipxcontrol::{Address, Header};
use libc::{cmsghdr, iovec, msghdr};

use super::real;
use super::result::{Result, checked, fail};
use super::small_array::SmallArray;
use super::sockaddr::{self, Sockaddr};

const EMPTY_IOVEC: iovec = iovec {
    iov_base: null_mut(),
    iov_len: 0,
};

/// Creates a `msghdr` with these buffers, and no address or control data.
pub fn msghdr_of(iovecs: *const iovec, count: usize) -> msghdr {
    // SAFETY: all zeros is a valid `msghdr`.
    let mut message: msghdr = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (iovecs.cast_mut(), count);
    message
}

pub fn iovec_of(data: *const c_void, len: usize) -> iovec {
    iovec {
        iov_base: data.cast_mut(),
        iov_len: len,
    }
}

/// A message that the program is sending.
#[derive(Clone, Copy)]
pub struct Outgoing<'a>(msghdr, PhantomData<&'a [u8]>);

impl<'a> Outgoing<'a> {
    /// # Safety
    /// `message` must be valid for `sendmsg` for as long as the `Outgoing` lives.
    pub unsafe fn new(message: msghdr) -> Self {
        Self(message, PhantomData)
    }

    pub fn empty() -> Self {
        Self(msghdr_of(null_mut(), 0), PhantomData)
    }

    /// The destination address, if the program gave one.
    pub fn name(&self) -> Option<Sockaddr<'a>> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        let name = unsafe { Sockaddr::new(self.0.msg_name.cast(), self.0.msg_namelen) };
        (!name.is_empty()).then_some(name)
    }

    pub fn len(&self) -> Result<usize> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        Ok(total(unsafe { iovecs(&self.0) }?))
    }

    pub fn control_messages(&self) -> impl Iterator<Item = ((c_int, c_int), &[u8])> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        unsafe { control_messages(&self.0) }
    }

    /// The first `N` bytes of the first buffer, padded with zeros.
    pub fn first_bytes<const N: usize>(&self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        // SAFETY: the caller of `new` guarantees that the buffers are valid, and no more is read
        // than the buffer holds.
        unsafe {
            if let Some(part) = iovecs(&self.0)?
                .first()
                .filter(|part| !part.iov_base.is_null())
            {
                bytes
                    .as_mut_ptr()
                    .copy_from(part.iov_base.cast(), N.min(part.iov_len));
            }
        }
        Ok(bytes)
    }

    /// Passes the message to the kernel unchanged.
    pub fn send(&self, fd: BorrowedFd, flags: c_int) -> Result<isize> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        checked(unsafe { real::sendmsg(fd.as_raw_fd(), &self.0, flags) })
    }

    /// Sends the data, without the address or control messages.
    pub fn send_data(&self, fd: BorrowedFd, flags: c_int) -> Result<isize> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        checked(unsafe {
            match iovecs(&self.0)? {
                // With one buffer, `sendto` is cheaper than `sendmsg`.
                [part] => real::sendto(
                    fd.as_raw_fd(),
                    part.iov_base,
                    part.iov_len,
                    flags,
                    null_mut(),
                    0,
                ),
                iovecs => real::sendmsg(
                    fd.as_raw_fd(),
                    &msghdr_of(iovecs.as_ptr(), iovecs.len()),
                    flags,
                ),
            }
        })
    }

    /// Sends one message that consists of `header` and the bytes at `range` of the data. `range`
    /// counts across all the buffers.
    pub fn send_with_header(
        &self,
        fd: BorrowedFd,
        header: &[u8; Header::LEN],
        range: std::ops::Range<usize>,
        flags: c_int,
    ) -> Result<()> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        let mut all = prepend_header(header.as_ptr(), unsafe { iovecs(&self.0) }?)?;
        let (mut skip, mut left) = (range.start, range.len());
        for part in &mut all[1..] {
            let skipped = skip.min(part.iov_len);
            part.iov_base = part.iov_base.wrapping_byte_add(skipped);
            part.iov_len = left.min(part.iov_len - skipped);
            (skip, left) = (skip - skipped, left - part.iov_len);
        }
        // SAFETY: the buffers are the header, and parts of the program's own buffers.
        checked(unsafe {
            real::sendmsg(fd.as_raw_fd(), &msghdr_of(all.as_ptr(), all.len()), flags)
        })
        .map(drop)
    }
}

/// The buffers into which the program is receiving.
pub struct Incoming<'a> {
    message: &'a mut msghdr,
    /// The sizes of the address and control buffers. They are saved here, because a receive
    /// overwrites them in `message` with the lengths used.
    name_capacity: libc::socklen_t,
    control_capacity: usize,
}

impl<'a> Incoming<'a> {
    /// # Safety
    /// `message` must be valid for `recvmsg`.
    pub unsafe fn new(message: &'a mut msghdr) -> Self {
        Self {
            name_capacity: message.msg_namelen,
            control_capacity: match message.msg_control.is_null() {
                true => 0,
                false => message.msg_controllen,
            },
            message,
        }
    }

    /// The total size of the data buffers.
    pub fn capacity(&self) -> Result<usize> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        Ok(total(unsafe { iovecs(self.message) }?))
    }

    /// Whether the program gave a buffer for the source address, which `msghdr` calls the name.
    pub fn wants_name(&self) -> bool {
        !self.message.msg_name.is_null()
    }

    pub fn wants_control(&self) -> bool {
        self.control_capacity > 0
    }

    /// Lets the kernel fill in the data, the address and the control messages.
    pub fn receive(&mut self, fd: BorrowedFd, flags: c_int) -> Result<isize> {
        (self.message.msg_namelen, self.message.msg_controllen) =
            (self.name_capacity, self.control_capacity);
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        checked(unsafe { real::recvmsg(fd.as_raw_fd(), self.message, flags) })
    }

    /// Receives data, and reports no address or control messages.
    pub fn receive_data(&mut self, fd: BorrowedFd, flags: c_int) -> Result<isize> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        let len = checked(unsafe {
            match iovecs(self.message)? {
                [part] => real::recvfrom(
                    fd.as_raw_fd(),
                    part.iov_base,
                    part.iov_len,
                    flags,
                    null_mut(),
                    null_mut(),
                ),
                iovecs => real::recvmsg(
                    fd.as_raw_fd(),
                    &mut msghdr_of(iovecs.as_ptr(), iovecs.len()),
                    flags,
                ),
            }
        })?;
        self.clear();
        Ok(len)
    }

    /// Receives one of the daemon's messages, which starts with an encoded `Header`. The `Header`
    /// goes into `header`, and the data after it into the program's buffers. Returns the length of
    /// the data, or `None` at end-of-file.
    pub fn receive_with_header(
        &mut self,
        fd: BorrowedFd,
        header: &mut [u8; Header::LEN],
        flags: c_int,
    ) -> Result<Option<isize>> {
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        let all = prepend_header(header.as_mut_ptr(), unsafe { iovecs(self.message) }?)?;
        let mut whole = msghdr_of(all.as_ptr(), all.len());
        let flags = flags & (libc::MSG_DONTWAIT | libc::MSG_PEEK | libc::MSG_TRUNC);
        // SAFETY: the buffers are the header and the program's own buffers.
        let len = checked(unsafe { real::recvmsg(fd.as_raw_fd(), &mut whole, flags) })?;
        self.clear();
        self.add_flags(whole.msg_flags & libc::MSG_TRUNC);
        Ok((len >= Header::LEN as isize).then(|| len - Header::LEN as isize))
    }

    /// Fills the buffers with a datagram from the library's own memory, instead of from a socket.
    /// Returns the number of bytes that fitted.
    pub fn fill(&mut self, mut datagram: &[u8]) -> Result<usize> {
        let whole = datagram.len();
        // SAFETY: the caller of `new` guarantees that the buffers are valid, and no more is written
        // than each buffer holds.
        unsafe {
            for part in iovecs(self.message)?
                .iter()
                .filter(|part| !part.iov_base.is_null())
            {
                let (now, later) = datagram.split_at(part.iov_len.min(datagram.len()));
                part.iov_base
                    .cast::<u8>()
                    .copy_from(now.as_ptr(), now.len());
                datagram = later;
            }
        }
        self.clear();
        self.add_flags(if datagram.is_empty() {
            0
        } else {
            libc::MSG_TRUNC
        });
        Ok(whole - datagram.len())
    }

    /// Reports no address, no control messages and no flags.
    pub fn clear(&mut self) {
        let message = &mut *self.message;
        (
            message.msg_namelen,
            message.msg_controllen,
            message.msg_flags,
        ) = (0, 0, 0);
    }

    pub fn add_flags(&mut self, flags: c_int) {
        self.message.msg_flags |= flags;
    }

    /// Reports the source address. `packet_type` is used only in a `sockaddr_ipx`.
    pub fn set_name(&mut self, address: Address, packet_type: u8) -> Result<()> {
        self.set_raw_name(&sockaddr::bytes(address, packet_type))
    }

    /// Reports a source address that is already encoded as a `sockaddr`.
    pub fn set_raw_name(&mut self, name: &[u8]) -> Result<()> {
        if !self.wants_name() {
            return Ok(());
        }
        self.message.msg_namelen = self.name_capacity;
        // SAFETY: the caller of `new` guarantees that the message's pointers are valid.
        unsafe {
            sockaddr::write(
                name,
                self.message.msg_name.cast(),
                &mut self.message.msg_namelen,
            )
        }
    }

    /// Appends a control message whose data is the concatenation of `fields`. As in the kernel, it
    /// is truncated if the buffer is too small.
    pub fn add_control(&mut self, (cmsg_level, cmsg_type): (c_int, c_int), fields: &[&[u8]]) {
        let start = self.message.msg_controllen.min(self.control_capacity);
        let whole = size_of::<cmsghdr>() + fields.iter().map(|field| field.len()).sum::<usize>();
        let cmsg_len = whole.min(self.control_capacity - start);
        if cmsg_len < whole {
            self.add_flags(libc::MSG_CTRUNC);
        }
        let Some(data_len) = cmsg_len.checked_sub(size_of::<cmsghdr>()) else {
            return;
        };
        // SAFETY: the caller of `new` guarantees that the control buffer is valid, and the header
        // and the data end within it.
        unsafe {
            let header = self.message.msg_control.byte_add(start).cast::<cmsghdr>();
            header.write_unaligned(cmsghdr {
                cmsg_len,
                cmsg_level,
                cmsg_type,
            });
            for (n, &byte) in fields.iter().copied().flatten().take(data_len).enumerate() {
                header.add(1).cast::<u8>().add(n).write(byte);
            }
        }
        let end = start + whole.next_multiple_of(size_of::<usize>());
        self.message.msg_controllen = end.min(self.control_capacity);
    }
}

/// The message's buffers, or the error that the kernel would give for them.
///
/// # Safety
/// `msg_iov` must be null, or point to `msg_iovlen` entries.
unsafe fn iovecs(message: &msghdr) -> Result<&[iovec]> {
    match (message.msg_iovlen, message.msg_iov.is_null()) {
        (0, _) => Ok(&[]),
        (count, _) if count > libc::UIO_MAXIOV as usize => fail(libc::EMSGSIZE),
        (_, true) => fail(libc::EFAULT),
        // SAFETY: the caller meets this function's safety requirements.
        (count, false) => Ok(unsafe { std::slice::from_raw_parts(message.msg_iov, count) }),
    }
}

fn total(iovecs: &[iovec]) -> usize {
    (iovecs.iter()).fold(0, |sum, part| sum.saturating_add(part.iov_len))
}

fn prepend_header(header: *const u8, iovecs: &[iovec]) -> Result<SmallArray<iovec, 16>> {
    let mut all = SmallArray::new(EMPTY_IOVEC, iovecs.len() + 1)?;
    all[0] = iovec_of(header.cast(), Header::LEN);
    all[1..].copy_from_slice(iovecs);
    Ok(all)
}

/// The level, type and data of each control message in `message`.
///
/// # Safety
/// `msg_control` must be null, or point to `msg_controllen` bytes.
pub unsafe fn control_messages(message: &msghdr) -> impl Iterator<Item = ((c_int, c_int), &[u8])> {
    const HEADER: usize = size_of::<cmsghdr>();
    let mut rest: &[u8] = match message.msg_control.is_null() {
        true => &[],
        // SAFETY: the caller meets this function's safety requirements.
        false => unsafe {
            std::slice::from_raw_parts(message.msg_control.cast(), message.msg_controllen)
        },
    };
    std::iter::from_fn(move || {
        // SAFETY: the slice is as long as a header, and any bytes are a valid header.
        let header = unsafe {
            rest.get(..HEADER)?
                .as_ptr()
                .cast::<cmsghdr>()
                .read_unaligned()
        };
        let data = rest.get(HEADER..header.cmsg_len)?;
        let next = header.cmsg_len.next_multiple_of(size_of::<usize>());
        rest = rest.get(next..).unwrap_or_default();
        Some(((header.cmsg_level, header.cmsg_type), data))
    })
}

/// The descriptors in the `SCM_RIGHTS` messages among `all`.
pub fn passed_descriptors<'a>(
    all: impl Iterator<Item = ((c_int, c_int), &'a [u8])>,
) -> impl Iterator<Item = c_int> {
    all.filter(|(kind, _)| *kind == (libc::SOL_SOCKET, libc::SCM_RIGHTS))
        .flat_map(|(_, data)| data.as_chunks().0.iter().copied().map(c_int::from_ne_bytes))
}
