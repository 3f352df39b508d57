//! The `unreachable` routes that keep traffic for *stand-ins*, the IP addresses that represent IPX
//! nodes, off the default route.
//!
//! The routes to the gateway's TUN device disappear with that device when the daemon ends. Packets
//! for stand-ins would then leave by the default route. A connection that starts meanwhile would
//! get another interface's source address. It would keep that address, and so would still fail
//! after the daemon is back.
//!
//! The `unreachable` routes belong to no device, so they remain. They have a higher metric than the
//! device's routes, so they apply only while the device is missing.

use std::io::{self, ErrorKind};
use std::net::Ipv6Addr;

use ipnet::{Ipv4Net, Ipv6Net};
use ipxcontrol::{Gateway, IPV6_PREFIX_LEN};

use crate::device::{add_unreachable_ipv4, add_unreachable_ipv6, remove_unreachable_ipv4};
use crate::host::routes::Route;

/// The routes' metric, which also marks them as ours. The Debian package's `prerm` script finds
/// them by this metric, and removes them.
const METRIC: u16 = 31791;

/// Adds the routes for both families, and removes those of pools (ranges of IPv4 stand-ins) that no
/// gateway uses any more. `ipv6` is any IPv6 stand-in.
pub(super) fn add_routes(pool: Ipv4Net, ipv6: Ipv6Addr) {
    match add_unreachable_ipv4(pool, METRIC).and_then(|()| remove_old_routes(pool)) {
        // A daemon without privilege uses a persistent device that root has prepared. That device
        // keeps its routes when the daemon ends, so the `unreachable` routes are not needed.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => return,
        Err(error) => log::warn!(
            "traffic for {pool} may take the default route while the daemon is stopped ({error}): \
             run `ip route add unreachable {pool} metric {METRIC}`"
        ),
        Ok(()) => {}
    }
    let prefix = Ipv6Net::new_assert(ipv6, IPV6_PREFIX_LEN).trunc();
    // This fails on a host without IPv6, which has no IPv6 default route either.
    if let Err(error) = add_unreachable_ipv6(prefix, METRIC) {
        log::debug!("cannot add an unreachable route for {prefix}: {error}");
    }
}

/// Removes our routes for pools that are no longer in use. A pool is usually changed because the
/// host needs the old range for something else, whose traffic a leftover route could block.
fn remove_old_routes(pool: Ipv4Net) -> io::Result<()> {
    let gateways = Gateway::all();
    let is_used = |range| range == pool || gateways.iter().any(|gateway| gateway.pool == range);
    (Route::all().into_iter())
        .filter(|route| route.device.is_none() && route.metric == u32::from(METRIC))
        .filter(|route| !is_used(route.destination))
        .try_for_each(|route| remove_unreachable_ipv4(route.destination, METRIC))
}
