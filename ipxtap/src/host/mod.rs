//! The daemon's use of the host operating system: signals, descriptor limits, the log, and a check
//! of the kernel's routing table.

pub(crate) mod descriptor_budget;
pub(crate) mod warnings;

use std::fs;
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;

use ipnet::Ipv4Net;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// The default of `fs.nr_open`, which is the highest descriptor limit that even root can set.
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// Blocks SIGINT and SIGTERM, and returns a descriptor that becomes readable when one arrives. Also
/// ignores SIGXFSZ. Call this before starting any thread, so that all threads inherit the signal
/// mask.
pub fn stop_signals() -> nix::Result<OwnedFd> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    // SAFETY: ignoring a signal runs no handler. A capture that outgrows `ulimit -f` then gets an
    // error instead of killing the node.
    unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?.into())
}

/// Blocks SIGHUP and SIGCONT, and returns a descriptor from which to read them. Call this before
/// starting any thread.
pub fn reload_and_resume_signals() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGCONT]);
    signals.thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
}

/// Raises the descriptor limit as far as permitted. Every socket that a program has on the node
/// uses a descriptor in this process, so the usual limit of 1,024 is too low.
pub fn raise_descriptor_limit() {
    let set = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, limit);
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| set(hard.max(MAX_DESCRIPTORS)).or_else(|_| set(hard)));
    if let Err(error) = raised {
        log::warn!("cannot raise the descriptor limit: {error}; raise it with ulimit -n");
    }
}

/// Warns if a kernel route overlaps `pool`, the IPv4 addresses that represent IPX nodes. The route
/// to our own `gateway` is expected.
pub(crate) fn warn_if_routed(pool: Ipv4Net, gateway: Option<&str>) {
    let routes = fs::read_to_string("/proc/thread-self/net/route").unwrap_or_default();
    if let Some((device, route)) = overlapping_route(&routes, pool, gateway) {
        log::warn!(
            "this host routes {route} to {device}, but to programs under `ipx run` {pool} means \
             IPX nodes: choose another range with --stand-in-pool"
        );
    }
}

/// Searches `routes`, the text of `/proc/net/route`, and returns the device and prefix of a route
/// that overlaps `pool`.
fn overlapping_route<'a>(
    routes: &'a str,
    pool: Ipv4Net,
    except: Option<&str>,
) -> Option<(&'a str, Ipv4Net)> {
    let address = |hex| {
        Some(Ipv4Addr::from(
            u32::from_str_radix(hex, 16).ok()?.to_ne_bytes(),
        ))
    };
    routes.lines().find_map(|line| {
        // Column 0 is the device, 1 the destination and 7 the netmask.
        let fields: Vec<_> = line.split_whitespace().collect();
        let route =
            Ipv4Net::with_netmask(address(fields.get(1)?)?, address(fields.get(7)?)?).ok()?;
        // Ignore the default route, and the two /1 routes with which VPNs override it. They overlap
        // every range.
        let overlaps = route.prefix_len() > 1 && (route.contains(&pool) || pool.contains(&route));
        (overlaps && except != Some(fields[0])).then_some((fields[0], route))
    })
}
