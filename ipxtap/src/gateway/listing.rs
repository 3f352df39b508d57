//! Builds the rows that `ipx sockets` prints for the TCP and UDP flows through gateways, the TUN
//! devices through which the kernel reaches IPX.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use ipxcontrol::{FlowKey, FlowRow, SocketRow};
use ipxstack::gateway::FlowInfo;
use ipxstack::wire::Protocol;
use nix::sys::stat::{fstat, stat};

use super::{Gateway, Gateways, Owner};
use crate::context::Context;
use crate::sockets::Requester;

/// The most rows in one *page*, the part of the listing that one reply carries. This many fit in
/// one message on the control connection.
const PAGE: usize = 256;

impl Gateways {
    /// Returns the page of flows that follows `after`. A page has the flows of one gateway. A user
    /// who may use the daemon only through `ipxtap --group` sees only the gateways of their own
    /// programs.
    pub fn flows(
        &self,
        cx: &mut Context,
        requester: Requester,
        after: Option<FlowKey>,
    ) -> Vec<FlowRow> {
        let stack = cx.stack.gateways();
        for (index, gateway) in &self.gateways {
            let is_hidden = requester.is_group_member && gateway.user != requester.user;
            if is_hidden || after.is_some_and(|after| index < after.gateway as usize) {
                continue;
            }
            // Traffic reorders the stack's table between requests, so sort the flows by key to keep
            // the pages consistent.
            let mut flows: Vec<_> = (stack.flows(gateway.id))
                .map(|flow| (key(index, &flow), flow))
                .filter(|&(key, _)| Some(key) > after)
                .collect();
            if flows.is_empty() {
                continue;
            }
            if flows.len() > PAGE {
                flows.select_nth_unstable_by_key(PAGE, |&(key, _)| key);
                flows.truncate(PAGE);
            }
            flows.sort_unstable_by_key(|&(key, _)| key);
            let namespace = gateway.namespace();
            let row = |(key, flow)| FlowRow {
                key,
                socket: socket_row(&flow, gateway.user),
                namespace,
            };
            return flows.into_iter().map(row).collect();
        }
        Vec::new()
    }
}

impl Gateway {
    /// The inode number of the device's network namespace. For a program's gateway, the kernel
    /// reveals it only if the daemon has `CAP_NET_ADMIN` in that namespace.
    fn namespace(&self) -> Option<u64> {
        const TUNGETDEVNETNS: libc::Ioctl = libc::_IO(b'T' as u32, 227);
        if let Owner::Daemon = self.owner {
            return Some(stat("/proc/thread-self/ns/net").ok()?.st_ino);
        }
        // SAFETY: the descriptor is a TUN device, for which this request takes no argument.
        let result = unsafe { libc::ioctl(self.tun.as_fd().as_raw_fd(), TUNGETDEVNETNS) };
        // SAFETY: on success, the result is a new descriptor that nothing else owns.
        let namespace = (result >= 0).then(|| unsafe { OwnedFd::from_raw_fd(result) })?;
        Some(fstat(namespace).ok()?.st_ino)
    }
}

fn key(gateway: usize, flow: &FlowInfo) -> FlowKey {
    FlowKey {
        gateway: gateway as u32,
        is_tcp: flow.protocol == Protocol::Tcp,
        kernel_port: flow.kernel_port,
        peer: flow.stand_in,
    }
}

fn socket_row(flow: &FlowInfo, user: u32) -> SocketRow {
    let (protocol, state, remote_port) = match flow.protocol {
        Protocol::Tcp if flow.is_opening => ("tcp", "CONNECTING", Some(flow.stand_in.port())),
        Protocol::Tcp => ("tcp", "ESTABLISHED", Some(flow.stand_in.port())),
        Protocol::Udp => ("udp", "UNCONNECTED", None),
    };
    SocketRow {
        protocol: protocol.into(),
        state: state.into(),
        local_host: flow.local.host.to_string(),
        local_port: flow.local.port,
        remote_host: Some(flow.remote.to_string()),
        remote_port,
        user,
        ..SocketRow::default()
    }
}
