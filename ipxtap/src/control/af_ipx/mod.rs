//! Presents the node to `AF_IPX` programs as Linux presented its own IPX.
//!
//! Start with `RequestHandler::interfaces` below, which turns the node's links into Linux's
//! interfaces. `ioctls.rs` answers the requests to configure them, and `proc.rs` writes the files
//! of `/proc/net/ipx`.

mod ioctls;
mod proc;

use ipxcontrol::{Interface, LinkStatus};

use super::RequestHandler;

impl RequestHandler<'_> {
    /// The links that carry IPX, with the primary interface first. A router's internal network is
    /// an interface without a device.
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
    // A tunnel's target may be too long for a device name. The link's kind is then used instead.
    let mut names = [&link.target, &link.kind].into_iter().filter(|name| {
        let is_one_word = name.bytes().all(|byte| byte.is_ascii_graphic());
        is_one_word && (1..libc::IFNAMSIZ).contains(&name.len())
    });
    // Linux reported Ethernet II for links that have no framing, such as PPP.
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
