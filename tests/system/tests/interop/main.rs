//! Tests against software that is too large for `tests/run`. `tests/interop` runs them.
//!
//! Start with `guest`, which boots Debian in QEMU. Its kernel has what a test machine's may lack:
//! an NFS client and PPP. A boot is slow, so each guest serves several checks in one test.

mod guest;
mod nfs;
mod pppd;
mod wine;
