//! `libipxsock.so`: the C library's socket calls, with IPX behind stand-in addresses.
//!
//! A program that asks for an IP socket gets the kernel's, as always, and keeps it until it
//! connects to a stand-in address or serves on a wildcard. Then the descriptor is swapped for one
//! from the daemon. Every other call goes to the C library untouched.
//!
//! This code runs inside other people's programs. So it starts no thread, holds no lock that a
//! `fork` could find taken, and lets no panic out.

mod blank;
mod calls;
mod descriptors;
mod direct;
mod edge;
mod flags;
mod kernel;
mod policy;
mod real;
mod session;
mod settings;
mod sockaddr;
mod sockaddr_ipx;
mod swap;

/// Servers clear their environment, drop privilege and chroot, so this cannot wait for first use.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn load() {
        let _ = edge::guarded(|| {
            real::find_all();
            session::start();
            policy::get();
            descriptors::note_inherited();
            Ok(())
        });
    }
    load
};
