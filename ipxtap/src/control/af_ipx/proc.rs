//! Generates the files of `/proc/net/ipx`, in the format of Linux's former IPX stack. A file is
//! sent in *pages*, each of which fits in one message on the control socket.

use ipxcontrol::af_ipx::ProcFile;
use ipxcontrol::{Reply, SocketRow};
use ipxstack::address::{IpxAddress, NetworkNumber, Node};

use crate::control::RequestHandler;
use crate::sockets::Requester;

/// The most interfaces or routes in one page. This many fit in a message.
const PAGE: usize = 512;

/// Linux's names for [`Interface::FRAMES`](ipxcontrol::Interface::FRAMES).
const FRAME_NAMES: [&str; 4] = ["SNAP", "802.2", "EtherII", "802.3"];

/// A page's lines of text, and the `from` with which to ask for the next page, if there is one.
type Page = (String, Option<u32>);

impl RequestHandler<'_> {
    pub(in crate::control) fn read_proc(
        &mut self,
        requester: Requester,
        file: ProcFile,
        from: u32,
    ) -> Reply {
        let (heading, (lines, next)) = match file {
            ProcFile::Interface => (
                "Network    Node_Address   Primary  Device     Frame_Type\n",
                self.interface_lines(from),
            ),
            ProcFile::Route => (
                "Network    Router_Net   Router_Node\n",
                self.route_lines(from),
            ),
            ProcFile::Socket => (
                "Local_Address  Remote_Address              Tx_Queue  Rx_Queue  State  Uid\n",
                self.socket_lines(requester, from),
            ),
        };
        Reply::ProcPage(
            [if from == 0 { heading } else { "" }, &lines].concat(),
            next,
        )
    }

    /// `from` is the index of the page's first interface. A link that uses several Ethernet
    /// framings gets only one line, since they share one network number.
    fn interface_lines(&self, from: u32) -> Page {
        let interfaces = self.interfaces();
        let page = interfaces.iter().enumerate().skip(from as usize).take(PAGE);
        let lines = page.map(|(index, interface)| {
            let (network, node) = (interface.address.network.0, hex(interface.address.node));
            let primary = if index == 0 { "Yes" } else { "No" };
            let device = Some(interface.device.as_str()).filter(|name| !name.is_empty());
            let frame = interface.frames.iter().position(|&is_used| is_used);
            format!(
                "{network:08X}   {node}   {primary:<9}{:<10} {:<9}\n",
                device.unwrap_or("Internal"),
                frame.map_or("None", |frame| FRAME_NAMES[frame])
            )
        });
        let next = from.saturating_add(PAGE as u32);
        (
            lines.collect(),
            ((next as usize) < interfaces.len()).then_some(next),
        )
    }

    /// `from` is the last network number of the previous page, or 0 for the first page. No route
    /// has the number 0.
    fn route_lines(&self, from: u32) -> Page {
        let stack = &self.cx.stack;
        let routes = Vec::from_iter(stack.routes(Some(NetworkNumber(from))).take(PAGE));
        let lines = routes.iter().filter_map(|(NetworkNumber(network), entry)| {
            let router = match entry.via {
                None => "Directly     Connected".into(),
                // The `?` omits a route that only a program on this node advertises. Such a route
                // has no link, and carries no packets.
                Some(node) => format!(
                    "{:08X}     {}",
                    stack.link(entry.link?).network.0,
                    hex(node)
                ),
            };
            Some(format!("{network:08X}   {router}\n"))
        });
        (
            lines.collect(),
            routes.get(PAGE - 1).map(|(last, _)| last.0),
        )
    }

    /// `from` is an index into the daemon's table of sockets. Only raw IPX and SPX sockets are
    /// listed.
    fn socket_lines(&mut self, requester: Requester, from: u32) -> Page {
        let Reply::Sockets(rows, next) = self.sockets.page(self.cx, requester, from as usize)
        else {
            return Page::default();
        };
        let primary = self.cx.stack.address().unwrap_or_default();
        let rows = rows
            .iter()
            .map(|(_, row)| row)
            .filter(|it| ["ipx", "spx"].contains(&&*it.protocol));
        (rows.map(|row| socket_line(row, primary)).collect(), next)
    }
}

fn socket_line(row: &SocketRow, primary: IpxAddress) -> String {
    // Linux's IPX used the numbers of TCP's states.
    const ESTABLISHED: u8 = 1;
    const CLOSE: u8 = 7;
    const LISTEN: u8 = 10;
    let local: IpxAddress = row.local_host.parse().unwrap_or(primary);
    let peer = (row.remote_host.as_ref()).and_then(|host| host.parse::<IpxAddress>().ok());
    let (remote, state) = match peer.zip(row.remote_port) {
        Some((IpxAddress { network, node }, socket)) => (
            format!("{:08X}:{}:{socket:04X}", network.0, hex(node)),
            ESTABLISHED,
        ),
        None if row.state == "LISTEN" => ("Not_Connected".into(), LISTEN),
        None => ("Not_Connected".into(), CLOSE),
    };
    format!(
        "{:08X}:{:04X}  {remote:<28}{:08X}  {:08X}  {state:02X}     {:03}\n",
        local.network.0, row.local_port, row.send_queue, row.receive_queue, row.user
    )
}

fn hex(node: Node) -> String {
    node.to_string().to_uppercase()
}
