//! Presents the node as a network interface named `ipx0`. The interface exists only in the
//! library's answers, and not in the kernel. It is separate from a gateway's TUN device, which may
//! have the same name.
//!
//! Some servers need this. rpcbind answers a client with the address of the interface nearest to
//! that client, and without `ipx0` it would give the loopback address. dnsmasq drops a query that
//! arrived on an interface with no name.
//!
//! The [crate root](crate) defines *node* and *stand-in*.

use std::ffi::{CStr, c_char, c_int, c_uint, c_ulong};
use std::net::{IpAddr, Ipv6Addr};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use libc::ifaddrs;

use super::lookup;
use crate::process::daemon;
use crate::sockets::companion::ancillary::INTERFACE_INDEX as INDEX;
use crate::sys::result::{Result, keeping_errno};
use crate::sys::{real, sockaddr};

pub(super) const NAME: &CStr = c"ipx0";

/// The MTU to report. Programs size their datagrams by it, and the node fragments any that are too
/// long for a link.
const MTU: u32 = 1500;

/// The prefix length of IPv6 stand-ins, as a mask.
const IPV6_MASK: Ipv6Addr = Ipv6Addr::from_bits(!(u128::MAX >> ipxcontrol::IPV6_PREFIX_LEN));

/// The entries for `ipx0`, created once and never freed. They can be appended to the list from
/// `getifaddrs`, because `freeifaddrs` frees that list as one block without following its links.
static ENTRIES: AtomicPtr<ifaddrs> = AtomicPtr::new(null_mut());

#[unsafe(no_mangle)]
unsafe extern "C" fn getifaddrs(list: *mut *mut ifaddrs) -> c_int {
    // SAFETY: this is the program's own argument. After a success it points to a list.
    unsafe {
        let status = real::getifaddrs(list);
        if status == 0 && !(*list).is_null() {
            let mut last = *list;
            while !(*last).ifa_next.is_null() {
                last = (*last).ifa_next;
            }
            (*last).ifa_next = keeping_errno(entries).unwrap_or(null_mut());
        }
        status
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn if_nametoindex(name: *const c_char) -> c_uint {
    // SAFETY: `name` is the program's own argument, which is a C string.
    match unsafe { (real::if_nametoindex(name), CStr::from_ptr(name)) } {
        (0, name) if name == NAME => INDEX,
        (index, _) => index,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn if_indextoname(index: c_uint, name: *mut c_char) -> *mut c_char {
    // SAFETY: `name` is the program's own buffer, which has room for any interface's name.
    unsafe {
        match index {
            INDEX => libc::strcpy(name, NAME.as_ptr()),
            _ => real::if_indextoname(index, name),
        }
    }
}

/// Answers an ioctl that the kernel has failed with `ENODEV`, if it asks about `ipx0`. Returns
/// whether it did.
///
/// # Safety
/// `argument` is what the program passed with `request`, and the kernel was able to read it.
pub unsafe fn answer_ioctl(request: c_ulong, argument: usize) -> bool {
    /// The start of `struct ifreq`: the name, and the field that holds the index, flags or MTU.
    #[repr(C)]
    struct NameAndIndex([u8; libc::IFNAMSIZ], u32);

    let flags = (libc::IFF_UP | libc::IFF_RUNNING) as u16;
    let [low, high] = flags.to_ne_bytes();
    let value = match request {
        libc::SIOCGIFNAME | libc::SIOCGIFINDEX => INDEX,
        // The flags are a 16-bit field at the start of the union in `ifreq`.
        libc::SIOCGIFFLAGS => u32::from_ne_bytes([low, high, 0, 0]),
        libc::SIOCGIFMTU => MTU,
        _ => return false,
    };
    // SAFETY: the caller guarantees that `argument` is readable. These requests take an `ifreq`,
    // which starts with these fields.
    let NameAndIndex(name, index) = unsafe { &mut *(argument as *mut NameAndIndex) };
    let ours = NAME.to_bytes_with_nul();
    let is_ours = if request == libc::SIOCGIFNAME {
        *index == INDEX
    } else {
        name.starts_with(ours)
    };
    if is_ours {
        name[..ours.len()].copy_from_slice(ours);
        *index = value;
    }
    is_ours
}

/// Returns [`ENTRIES`], and creates them on first use.
fn entries() -> Result<*mut ifaddrs> {
    if ENTRIES.load(Ordering::Acquire).is_null() {
        // The name `ipx.ipx` always resolves to the local node, as `localhost` does in IP.
        let [ipv4, ipv6] =
            [libc::AF_INET, libc::AF_INET6].map(|family| lookup::by_name("ipx.ipx", family));
        let (ipv4, ipv6) = (ipv4?.address, ipv6?.address);
        let second = entry(ipv6, IPV6_MASK.into(), null_mut());
        ENTRIES.store(
            entry(ipv4, daemon::pool().netmask().into(), second),
            Ordering::Release,
        );
    }
    Ok(ENTRIES.load(Ordering::Acquire))
}

/// Allocates an entry for `ipx0` that is never freed.
fn entry(address: IpAddr, mask: IpAddr, ifa_next: *mut ifaddrs) -> *mut ifaddrs {
    let leak = |address| {
        // Use 32-bit words, so that the address is aligned as a `sockaddr_in6` must be.
        let mut words = [0u32; size_of::<libc::sockaddr_in6>() / 4];
        let bytes = sockaddr::ip_bytes(std::net::SocketAddr::new(address, 0));
        for (word, &bytes) in words.iter_mut().zip(bytes.as_chunks().0) {
            *word = u32::from_ne_bytes(bytes);
        }
        Box::into_raw(Box::new(words)).cast()
    };
    Box::into_raw(Box::new(ifaddrs {
        ifa_next,
        ifa_name: NAME.to_owned().into_raw(),
        ifa_flags: (libc::IFF_UP | libc::IFF_RUNNING) as _,
        ifa_addr: leak(address),
        ifa_netmask: leak(mask),
        ifa_ifu: null_mut(),
        ifa_data: null_mut(),
    }))
}
