//! Builds the C structures that NSS returns. Everything that they point to lies in the caller's
//! buffer.

use std::ffi::{c_char, c_int};
use std::net::IpAddr;
use std::ptr::null_mut;

use libc::hostent;

use crate::lookup::{Error, Host};

/// `struct gaih_addrtuple`, from `nss.h`: one address in a linked list.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct AddressTuple {
    next: *mut AddressTuple,
    name: *mut c_char,
    family: c_int,
    address: [u32; 4],
    scope_id: u32,
}

/// The unused part of the caller's buffer.
pub(crate) struct Buffer {
    next: *mut u8,
    len: usize,
}

impl Buffer {
    /// # Safety
    /// The caller guarantees that `len` bytes can be written at `start`, for as long as the
    /// `Buffer` is used.
    pub unsafe fn new(start: *mut c_char, len: usize) -> Self {
        let next = start.cast();
        Self { next, len }
    }

    /// A `hostent` with the host's first address.
    pub fn host_entry(mut self, host: &Host) -> Result<hostent, Error> {
        let (family, words, len) = to_c_address(host.addresses[0]);
        let address = self.push(&words)?.cast();
        Ok(hostent {
            h_name: self.push_text(&host.name)?,
            h_aliases: self.push(&[null_mut()])?,
            h_addrtype: family,
            h_length: len,
            h_addr_list: self.push(&[address, null_mut()])?,
        })
    }

    /// A list of all the host's addresses.
    pub fn address_tuples(mut self, host: &Host) -> Result<*mut AddressTuple, Error> {
        let name = self.push_text(&host.name)?;
        let mut addresses = host.addresses.iter().rev();
        addresses.try_fold(null_mut(), |next, &address| {
            let (family, address, _) = to_c_address(address);
            self.push(&[AddressTuple {
                next,
                name,
                family,
                address,
                scope_id: 0,
            }])
        })
    }

    fn push_text(&mut self, text: &str) -> Result<*mut c_char, Error> {
        Ok(self.push(&[text.as_bytes(), b"\0"].concat())?.cast())
    }

    /// Copies `values` to the next suitably aligned place, and returns that place.
    fn push<T: Copy>(&mut self, values: &[T]) -> Result<*mut T, Error> {
        let padding = self.next.align_offset(align_of::<T>());
        let needed = padding.saturating_add(size_of_val(values));
        self.len = self.len.checked_sub(needed).ok_or(Error::BufferTooSmall)?;
        // SAFETY: the buffer had `needed` more bytes, and `padding` aligns the place for `T`.
        unsafe {
            let place = self.next.add(padding).cast::<T>();
            place.copy_from_nonoverlapping(values.as_ptr(), values.len());
            self.next = self.next.add(needed);
            Ok(place)
        }
    }
}

/// An address's family, its bytes as aligned words in network order, and its length.
fn to_c_address(address: IpAddr) -> (c_int, [u32; 4], c_int) {
    match address {
        IpAddr::V4(address) => (libc::AF_INET, [address.to_bits().to_be(), 0, 0, 0], 4),
        IpAddr::V6(address) => {
            let word = |n| ((address.to_bits() >> (96 - 32 * n)) as u32).to_be();
            (libc::AF_INET6, std::array::from_fn(word), 16)
        }
    }
}
