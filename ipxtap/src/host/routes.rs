//! Reads the kernel's main IPv4 routing table.

use std::fs;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

/// One of the kernel's routes.
pub(crate) struct Route {
    pub destination: Ipv4Net,
    /// `None` for a route that has no output device, such as an `unreachable` one.
    pub device: Option<String>,
    pub metric: u32,
}

impl Route {
    /// The routes of this thread's network namespace.
    pub fn all() -> Vec<Self> {
        let table = fs::read_to_string("/proc/thread-self/net/route").unwrap_or_default();
        table.lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        // The kernel prints an address's four bytes as one integer, read in the host's byte order.
        let address = |hex| {
            let bits = u32::from_str_radix(hex, 16).ok()?;
            Some(Ipv4Addr::from(bits.to_ne_bytes()))
        };
        let fields: Vec<_> = line.split_whitespace().collect();
        let [device, destination, _, _, _, _, metric, netmask, ..] = fields[..] else {
            return None;
        };
        Some(Self {
            destination: Ipv4Net::with_netmask(address(destination)?, address(netmask)?).ok()?,
            device: (device != "*").then(|| device.into()),
            // Older kernels print this unsigned number with a sign.
            metric: metric.parse::<i64>().ok()? as u32,
        })
    }
}

/// Finds a kernel route that overlaps `pool`, the IPv4 addresses that represent IPX nodes, and
/// returns its range and device. Routes to a device for which `is_gateway` returns true are
/// ignored, because the pool is meant to be routed to ipxtap's gateway, a TUN device. Routes that
/// have no device are ignored too.
pub fn overlapping_route(
    pool: Ipv4Net,
    is_gateway: impl Fn(&str) -> bool,
) -> Option<(Ipv4Net, String)> {
    Route::all().into_iter().find_map(|route| {
        let (range, device) = (route.destination, route.device?);
        // Ignore the default route, and the two /1 routes with which VPNs override it. They overlap
        // every range.
        let overlaps = range.prefix_len() > 1 && (range.contains(&pool) || pool.contains(&range));
        (overlaps && !is_gateway(&device)).then_some((range, device))
    })
}

/// Warns if the host routes a part of `pool` to any device except `gateway`, the daemon's own TUN
/// device.
pub(crate) fn warn_if_routed(pool: Ipv4Net, gateway: Option<&str>) {
    if let Some((range, device)) = overlapping_route(pool, |device| gateway == Some(device)) {
        log::warn!(
            "this host routes {range} to {device}, which overlaps {pool}, the range that programs \
             under `ipx run` use for IPX nodes: choose another range with --stand-in-pool"
        );
    }
}
