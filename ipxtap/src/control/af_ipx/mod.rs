//! Presents the node to `AF_IPX` programs in the form of the IPX stack that Linux had until 4.18.
//!
//! Start with `RequestHandler::interfaces` below, which describes the node's links as that stack's
//! interfaces. `ioctls.rs` answers the requests to configure them, and `proc.rs` generates the
//! files of `/proc/net/ipx`.

mod ioctls;
mod proc;

use ipxcontrol::{Interface, LinkStatus};

use super::RequestHandler;

impl RequestHandler<'_> {
    /// Lists the links that carry IPX, as `AF_IPX` interfaces. The *primary* interface, which has
    /// the node's main address, comes first. A router's primary interface is its internal network,
    /// a virtual network that is listed as an interface without a device.
    pub(super) fn interfaces(&self) -> Vec<Interface> {
        let links = self.links.status(&self.cx.stack);
        let mut interfaces: Vec<_> = links.iter().filter_map(interface).collect();
        if let Some(address) = self.cx.stack.address() {
            let primary = match interfaces.iter().position(|it| it.address == address) {
                Some(index) => interfaces.remove(index),
                None => Interface {
                    address,
                    device: Default::default(),
                    frames: [false; 4],
                },
            };
            interfaces.insert(0, primary);
        }
        interfaces
    }
}

fn interface(link: &LinkStatus) -> Option<Interface> {
    // The device name is the target in `--link KIND:TARGET`, such as `eth0` in `ether:eth0`. A
    // tunnel's target may be too long for a device name, and the `KIND` is then used instead.
    let mut names = [&link.target, &link.kind].into_iter().filter(|name| {
        let is_one_word = name.bytes().all(|byte| byte.is_ascii_graphic());
        is_one_word && (1..libc::IFNAMSIZ).contains(&name.len())
    });
    // Linux reported Ethernet II for links that use none of the Ethernet frame types, such as PPP.
    let uses = |frame| match link.frames.is_empty() {
        true => frame == "ethernet-ii",
        false => link.frames.iter().any(|used| used == frame),
    };
    Some(Interface {
        address: link.address.as_ref()?.parse().ok()?,
        device: names.next()?.as_str().try_into().ok()?,
        frames: Interface::FRAMES.map(uses),
    })
}
