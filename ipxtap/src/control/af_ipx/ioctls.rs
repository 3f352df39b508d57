//! Answers the ioctls with which programs configured the IPX stack that Linux had until 4.18.
//!
//! Only the daemon's settings configure the node, so no ioctl changes anything. But servers set up
//! their interfaces and routes when they start, and give up if that fails. So a request succeeds if
//! the node is already configured that way, except that removing something absent fails as it did
//! in Linux. A request for a real change fails with `EPERM`, and the log names the setting to
//! change.

use std::fmt::Arguments;

use ipxcontrol::af_ipx::{Change, DeviceFrame};
use ipxcontrol::{Failure, Interface};
use ipxstack::address::{IpxAddress, NetworkNumber, Node};

use crate::control::RequestHandler;

type Outcome = Result<(), Failure>;

impl RequestHandler<'_> {
    pub(in crate::control) fn configure(&mut self, change: Change) -> Outcome {
        let interfaces = self.interfaces();
        // A router's internal network, a virtual network like a loopback, is listed first and has
        // no device.
        let internal = (interfaces.first()).filter(|primary| primary.device.is_empty());
        match change {
            Change::AddInterface {
                on,
                address,
                is_primary,
            } => self.add_interface(&interfaces, on, address, is_primary),
            Change::RemoveInterface(on) => self.remove_interface(&interfaces, on),
            Change::AddInternalNetwork(wanted) => self.add_internal_network(internal, wanted),
            Change::RemoveInternalNetwork if internal.is_none() => nothing_to_remove(libc::ENOENT),
            Change::RemoveInternalNetwork => self.refuse(format_args!(
                "remove the internal network: it stays while the daemon has --internal-network"
            )),
            Change::AddRoute { network, router } => self.add_route(network, router),
            Change::RemoveRoute(network) if !self.cx.stack.has_route(network) => {
                nothing_to_remove(libc::ENOENT)
            }
            Change::RemoveRoute(network) => self.refuse(format_args!(
                "remove the route to network {network}: it stays while a --link has that network, \
                 or a router advertises it by RIP"
            )),
            // These two ask for what the node does anyway: it creates no interfaces automatically,
            // and it selects its primary interface (the one with its main address) automatically.
            Change::CreateInterfaces(false) | Change::SelectPrimary(true) => Ok(()),
            Change::CreateInterfaces(true) => self.refuse(format_args!(
                "create interfaces automatically: give the daemon a --link for each device, with \
                 frame=auto and without network="
            )),
            Change::SelectPrimary(false) => self.refuse(format_args!(
                "select the primary interface itself: that is the --internal-network, or else the \
                 first --link"
            )),
        }
    }

    /// Succeeds if a link already matches the request. `on` is a device and an Ethernet framing. In
    /// `wanted`, a network number or node address of zero matches any.
    fn add_interface(
        &mut self,
        interfaces: &[Interface],
        on: DeviceFrame,
        wanted: IpxAddress,
        is_primary: bool,
    ) -> Outcome {
        let frame = frame_name(on)?;
        let (device, IpxAddress { network, node }) = (on.device.escape_default(), wanted);
        let mut on_device = interfaces.iter().filter(|it| is_on_device(it, on));
        let found = (on_device.clone().find(|it| it.uses(on.frame))).or(on_device.next());
        let remedy = match found {
            None => {
                format!("give the daemon --link ether:{device},frame={frame},network={network}")
            }
            Some(link) if !link.uses(on.frame) => format!("give that link frame={frame}"),
            Some(link) if ![link.address.network, NetworkNumber::LOCAL].contains(&network) => {
                format!("give that link network={network}")
            }
            Some(link) if ![link.address.node, Node::default()].contains(&node) => {
                format!("give that link node={node}")
            }
            Some(link) if is_primary && interfaces.first() != Some(link) => {
                "make it the first --link, and give no --internal-network".into()
            }
            Some(_) => return Ok(()),
        };
        self.refuse(format_args!(
            "add an interface on \"{device}\" with {frame} frames and network {network}: {remedy}"
        ))
    }

    fn remove_interface(&mut self, interfaces: &[Interface], on: DeviceFrame) -> Outcome {
        frame_name(on)?;
        let mut on_device = interfaces.iter().filter(|it| is_on_device(it, on));
        if on_device.clone().next().is_none() {
            return nothing_to_remove(libc::ENODEV);
        } else if !on_device.any(|it| it.uses(on.frame)) {
            return nothing_to_remove(libc::EINVAL);
        }
        self.refuse(format_args!(
            "remove the interface on \"{}\": it stays while the daemon has that --link",
            on.device.escape_default()
        ))
    }

    /// Succeeds if `own`, the node's internal network if it has one, already matches `wanted`.
    fn add_internal_network(&mut self, own: Option<&Interface>, wanted: IpxAddress) -> Outcome {
        let IpxAddress { network, node } = wanted;
        match own
            .map(|own| own.address)
            .filter(|own| own.network == network)
        {
            Some(own) if [own.node, Node::default()].contains(&node) => Ok(()),
            Some(own) => self.refuse(format_args!(
                "be node {node} on the internal network: --internal-network always gives node {}, \
                 so configure the program with that",
                own.node
            )),
            None => self.refuse(format_args!(
                "add the internal network {network}: give the daemon --internal-network {network}"
            )),
        }
    }

    fn add_route(&mut self, network: NetworkNumber, router: IpxAddress) -> Outcome {
        if self.cx.stack.has_route_via(network, router) {
            return Ok(());
        }
        self.refuse(format_args!(
            "add a route to network {network} through {router}: routes come only from RIP and from \
             each --link's network=, so have that router advertise it"
        ))
    }

    /// Refuses a request with `EPERM`, and logs the reason. Each call site has its own rate limit
    /// for warnings, so that one kind of refusal does not hide another.
    #[track_caller]
    fn refuse(&mut self, what: Arguments) -> Outcome {
        let failure = Failure::new(libc::EPERM, format!("a program may not {what}"));
        self.cx.warnings.warn(format_args!("{failure}"));
        Err(failure)
    }
}

fn is_on_device(interface: &Interface, on: DeviceFrame) -> bool {
    !on.device.is_empty() && interface.device == on.device
}

/// The name of the requested framing. Linux numbered the framings from 1.
fn frame_name(on: DeviceFrame) -> Result<&'static str, Failure> {
    let name = Interface::FRAMES.get(usize::from(on.frame.wrapping_sub(1)));
    name.copied()
        .ok_or_else(|| Failure::new(libc::EPROTONOSUPPORT, "there is no such framing"))
}

/// Linux's error for removing something that does not exist.
fn nothing_to_remove(errno: i32) -> Outcome {
    Err(Failure::new(errno, "there is nothing to remove"))
}
