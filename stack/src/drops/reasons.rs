//! The table of all drop reasons, from the lowest layer to the highest. `docs/reference/drops.md`
//! lists them for users, and a test compares the two. `docs/glossary.md` explains the IPX and WAN
//! terms.
//!
//! Each block is named after the [`CounterSet`] of its counters. Each row gives a variant with its
//! fields, and then its name in `ipx capture`, its counter in `ipx status`, and its explanation. In
//! an explanation, a word with `=`, such as `frame=`, is an option of the daemon's `--link`.

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::checksum::BadChecksum;
use super::details::{BadLength, Errno, ReassemblyFailure, SocketNumber, Window};
use super::table::{CounterSet, ReasonInfo, drop_reasons};
use crate::wire::Malformed;
use crate::wire::framing::Framing;
use crate::wire::tcp::BadOption;

drop_reasons! {
    Link {
        // Ethernet.
        FrameTooShort { len: usize } => "frame_too_short", "ifInErrors",
            "the frame has only {len} bytes, too few for a header";
        FrameBadLength { stated: u16 } => "frame_bad_length", "ifInErrors",
            "the 802.3 length field is {stated}, too small for the LLC or SNAP header that follows";
        FrameOtherProtocol { ether_type: u16 } => "frame_other_protocol", "ifInDiscards",
            "the EtherType is {ether_type:#06x}, and IPX's is 0x8137";
        FrameOtherLlc { start: u16 } => "frame_other_llc", "ifInDiscards",
            "the 802.3 payload starts with {start:#06x}, but IPX starts with ffff (raw), \
             e0e003 (802.2) or aaaa030000008137 (SNAP)";
        FrameOtherFraming { received: Framing, configured: Framing }
            => "frame_other_framing", "ifInDiscards",
            "the framing is {received}, but the link has frame={configured}";
        FrameOtherStation { destination: Node, own: Node } => "frame_other_station", "ifInDiscards",
            "the frame is for MAC address {destination}, and ours is {own}";
        FrameOwnSource { own: Node } => "frame_own_source", "ifInDiscards",
            "the source is our own MAC address {own}: another station has it, or there is a loop";
        FrameBadSource { source: Node } => "frame_bad_source", "ifInDiscards",
            "the source MAC address {source} is zero or has the group bit set";
        FrameDuplicate { framing: Framing } => "frame_duplicate", "ifInDiscards",
            "the frame repeats a recent packet, now in the framing {framing}";
        FrameTooLong { len: usize, device_mtu: usize } => "frame_too_long", "ifOutDiscards",
            "the packet's {len} bytes do not fit its framing, or the device's MTU of {device_mtu}";

        // DOSBox's tunnel, which carries IPX in UDP datagrams.
        TunnelTooShort { len: usize } => "tunnel_too_short", "ifInErrors",
            "the datagram has {len} bytes, and an IPX header needs 30";
        TunnelBadLength { length: BadLength } => "tunnel_bad_length", "ifInErrors",
            "{length}";
        TunnelTooLong { len: usize, mtu: usize } => "tunnel_too_long", "ifInErrors",
            "the datagram has {len} bytes, and the tunnel carries at most {mtu}";

        TunnelStrayControl { destination: Node, own: Node }
            => "tunnel_stray_control", "ifIgnoredPkts",
            "the control packet is for node {destination}, and we are registered as {own}";
        TunnelNoClient { node: Node } => "tunnel_no_client", "ifOutDiscards",
            "no client of this server has the node address {node}";

        // The bridge between a DOSBox server and an Ethernet link.
        BridgeLoop { client: Node } => "bridge_loop", "ifInDiscards",
            "the source {client} is one of our DOSBox clients, so the network has a loop";
        BridgeBadDestination { node: Node } => "bridge_bad_destination", "ifOutDiscards",
            "a DOSBox client has sent to {node}, which is not a station's MAC address";
        BridgeTooLong { len: usize, mtu: usize } => "bridge_too_long", "ifOutDiscards",
            "the packet has {len} bytes, and DOSBox clients can receive at most {mtu}";
        BridgeLinkDown => "bridge_link_down", "ifOutDiscards",
            "the link that the DOSBox server has joined is down";

        // Any link.
        LinkDown => "link_down", "ifInDiscards",
            "the link is down";
        LinkOtherProtocol => "link_other_protocol", "ifInDiscards",
            "the link is not configured to carry this protocol";
        LinkQueueFull => "link_queue_full", "ifOutDiscards",
            "the link's transmit queue is full";
        LinkWriteFailed { error: Errno } => "link_write_failed", "ifOutErrors",
            "the link's device or socket has refused the frame: {error}";
        LinkWentDown => "link_went_down", "ifOutDiscards",
            "the link went down while the packet was queued";
    }

    TunnelServer {
        TunnelUnregistered { sender: SocketAddrV4 } => "tunnel_unregistered", "dosboxForgedPkts",
            "{sender} has not registered with this server";
        TunnelBadSource { stated: IpxAddress, assigned: IpxAddress }
            => "tunnel_bad_source", "dosboxForgedPkts",
            "the source is {stated}, but the client's address is {assigned}";
        TunnelAddressInUse { sender: SocketAddrV4, node: Node }
            => "tunnel_address_in_use", "dosboxRefusedGuests",
            "{sender} cannot have the node address {node}, because another station has it";
        TunnelFull { sender: SocketAddrV4, limit: usize } => "tunnel_full", "dosboxRefusedGuests",
            "{sender} cannot register, because the limit of {limit} clients is reached";
    }

    Impairment {
        ImpairLoss => "impair_loss", "impairLostPkts",
            "the link's loss= has chosen this packet";
        ImpairQueueFull => "impair_queue_full", "impairOverflows",
            "the queue of the link's rate= or delay= is full";
    }

    Wan {
        HdlcBadFrame { problem: Malformed } => "hdlc_bad_frame", "wanInErrors",
            "an HDLC frame is damaged: {problem}";
        WanMalformed { protocol: &'static str, problem: Malformed }
            => "wan_malformed", "wanInErrors",
            "a malformed {protocol} packet: {problem}";
        X25ProtocolError => "x25_protocol_error", "wanInErrors",
            "the X.25 packet violates the protocol, so its circuit is reset";
        WanUnexpected { packet: &'static str } => "wan_unexpected", "wanInDiscards",
            "{packet} has no meaning in the current state";
        X25Resetting => "x25_resetting", "wanIgnoredPkts",
            "the X.25 packet came before our Reset was confirmed";
        WanNotUp => "wan_not_up", "wanInDiscards",
            "the link has not finished its negotiation";
        WanOtherProtocol => "wan_other_protocol", "wanInDiscards",
            "the circuit does not carry this protocol";
        WanUnknownDlci { dlci: u16 } => "wan_unknown_dlci", "wanInDiscards",
            "DLCI {dlci} is not configured";
        WanQueueFull => "wan_queue_full", "wanOutDiscards",
            "packets are sent faster than the line can carry them";
        WanWentDown => "wan_went_down", "wanOutDiscards",
            "the circuit went down while the packet was queued";
        WanNoCircuit => "wan_no_circuit", "wanOutDiscards",
            "no circuit leads to the destination, and none can be opened now";
        WanRoutingUnwanted => "wan_routing_unwanted", "wanOutFiltered",
            "the peer has asked, in IPXCP, not to get RIP and SAP broadcasts";
        WanReservedSocket => "wan_reserved_socket", "wanOutDiscards",
            "a program's packet to IPXWAN's socket 0x9004 would restart the link";
    }

    Node {
        // IPX.
        IpxTooShort { len: usize } => "ipx_too_short", "ipxInHdrErrors",
            "the packet has {len} bytes, and an IPX header needs 30";
        IpxBadLength { length: BadLength } => "ipx_bad_length", "ipxInHdrErrors",
            "{length}";
        IpxBadSource { node: Node } => "ipx_bad_source", "ipxInHdrErrors",
            "no station can have the source node {node}";
        IpxOwnSource { source: IpxAddress } => "ipx_own_source", "ipxInDiscards",
            "the source {source} is this node's own address";
        IpxOtherNode { destination: Node, own: Node } => "ipx_other_node", "ipxInDiscards",
            "the packet is for node {destination}, and ours is {own}";
        IpxOtherNetwork { destination: NetworkNumber, own: NetworkNumber }
            => "ipx_other_network", "ipxInDiscards",
            "the packet is for network {destination}, and this link is network {own}";
        IpxClosedSocket { socket: SocketNumber } => "ipx_closed_socket", "ipxInUnknownSockets",
            "nothing is bound to IPX socket {socket}";
        IpxReceiveBufferFull => "ipx_receive_buffer_full", "ipxRcvbufErrors",
            "the program is not reading its raw IPX socket fast enough";
        IpxTooLong { len: usize, max: usize } => "ipx_too_long", "ipxOutTooLong",
            "the packet has {len} bytes of data, and the route carries at most {max}";
        IpxNoRoute { network: NetworkNumber } => "ipx_no_route", "ipxNoRoutes",
            "there is no usable route to network {network}";
        IpxRouteTooSmall { len: usize, max: usize } => "ipx_route_too_small", "ipxNoRoutes",
            "the TCP segment has {len} bytes, and the route now carries at most {max}";

        // Forwarding.
        ForwardHopLimit { hops: u8 } => "forward_hop_limit", "ipxInTooManyHops",
            "the packet has already crossed {hops} routers";
        ForwardUnnumbered => "forward_unnumbered", "ipxNoRoutes",
            "the source network is 0 and the link has no number, so no reply could return";
        ForwardTooLong { len: usize, mtu: usize } => "forward_too_long", "ipxForwTooLong",
            "the packet has {len} bytes, and the next link's MTU is {mtu}";
        NetbiosTooShort { len: usize } => "netbios_too_short", "ipxInHdrErrors",
            "the type 20 broadcast has {len} bytes of data, and its list of networks needs 32";

        // Echo, diagnostic requests, RIP (routes) and SAP (services).
        EchoMalformed { problem: Malformed } => "echo_malformed", "ipxInUnknownSockets",
            "this is no echo packet, which has a 10-byte header that starts with Ping: {problem}";
        EchoTooLong { len: usize, mtu: usize } => "echo_too_long", "ipxUnansweredRequests",
            "the reply would have {len} bytes, and the link's MTU is {mtu}";
        EchoNoAddress => "echo_no_address", "ipxUnansweredRequests",
            "the link has no node address to reply from";
        XnsEchoMalformed { problem: Malformed } => "xns_echo_malformed", "ipxInUnknownSockets",
            "an echo request for socket 2 starts with the 16-bit operation 1: {problem}";
        XnsEchoFromRouting => "xns_echo_from_routing", "ipxUnansweredRequests",
            "the source socket is RIP's or SAP's, which would take the reply for an advertisement";
        DiagnosticTooShort { len: usize } => "diagnostic_too_short", "ipxUnansweredRequests",
            "{len} bytes of data are too few for the excluded nodes that the first byte counts";
        DiagnosticResponse => "diagnostic_response", "ipxUnansweredRequests",
            "a packet from socket 0x0456 that does not start with 0 may be a response";
        RequestOverload => "request_overload", "ipxUnansweredRequests",
            "echo, diagnostic, RIP or SAP requests arrive faster than they can be answered";
        RipTooShort { len: usize } => "rip_too_short", "ripIncorrectPackets",
            "the packet has {len} bytes of data, and RIP's operation needs 2";
        RipBadOperation { operation: u16 } => "rip_bad_operation", "ripIncorrectPackets",
            "the operation is {operation}, not 1 (request) or 2 (response)";
        RipForwarded { hops: u8 } => "rip_forwarded", "ripIgnoredPackets",
            "the response has crossed {hops} routers, and only a neighbour can be a next hop";
        RipOtherNetwork { stated: NetworkNumber, own: NetworkNumber }
            => "rip_other_network", "ripIgnoredPackets",
            "the router says that this is network {stated}, but the link is network {own}";
        SapTooShort { len: usize } => "sap_too_short", "sapIncorrectPackets",
            "the packet has {len} bytes of data, too few for its operation";
        SapBadOperation { operation: u16 } => "sap_bad_operation", "sapIncorrectPackets",
            "the operation is {operation}, not one of 1 to 4";
        SapForwarded { hops: u8 } => "sap_forwarded", "sapIgnoredPackets",
            "the response has crossed {hops} routers, and services are learned only from neighbours";

        // IPXF, the fragmentation layer. "DG Len" is RFC 1791's name for the datagram length field.
        IpxfTooShort { len: usize } => "ipxf_too_short", "ipxfReasmFails",
            "the packet has {len} bytes of data, and an IPXF header needs 10";
        IpxfBadDatagramLength { offset: u16, dg_len: u16 }
            => "ipxf_bad_datagram_length", "ipxfReasmFails",
            "the fragment at offset {offset} has DG Len {dg_len}, \
             which leaves no data after the 30-byte IPX header that it includes";
        IpxfNested { offset: u16, dg_len: u16 } => "ipxf_nested", "ipxfReasmFails",
            "the fragment at offset {offset}, with DG Len {dg_len}, \
             names IPXF's own socket 0x9093 as the datagram's destination";
        IpxfPastEnd { offset: u16, len: usize, dg_len: u16 } => "ipxf_past_end", "ipxfReasmFails",
            "{len} bytes at offset {offset} do not fit DG Len {dg_len}, \
             which includes the 30-byte IPX header";
        IpxfLengthDiffers { offset: u16, dg_len: u16, earlier: usize }
            => "ipxf_length_differs", "ipxfReasmFails",
            "the fragment at offset {offset} has DG Len {dg_len}, but an earlier one had {earlier}";
        IpxfSocketDiffers { offset: u16, dg_len: u16, socket: u16, earlier: u16 }
            => "ipxf_socket_differs", "ipxfReasmFails",
            "the fragment at offset {offset}, with DG Len {dg_len}, is for socket {socket:#06x}, \
             but an earlier one was for {earlier:#06x}";
        IpxfDataDiffers { offset: u16, dg_len: u16, at: usize }
            => "ipxf_data_differs", "ipxfReasmFails",
            "the fragment at offset {offset}, with DG Len {dg_len}, overlaps an earlier one \
             and differs from it at byte {at}; offsets count bytes, not units of 8";
        IpxfTimeout { id: u32, dg_len: usize, arrived: usize, gap: usize }
            => "ipxf_timeout", "ipxfReasmFails",
            "datagram {id:#010x}, with DG Len {dg_len}, timed out with {arrived} bytes received: \
             the first gap is at offset {gap}";
        IpxfEvicted { id: u32 } => "ipxf_evicted", "ipxfReasmFails",
            "datagram {id:#010x} was evicted while incomplete, to make room for newer ones";

        // ARP, IPv4 and ICMP.
        ArpMalformed { problem: Malformed } => "arp_malformed", "arpInErrors",
            "this is no ARP request or reply for IPv4 on Ethernet: {problem}";
        ArpBadSender { mac: Node, address: Ipv4Addr } => "arp_bad_sender", "arpInErrors",
            "no other station can be {address} at MAC address {mac}";
        ArpQueueFull => "arp_queue_full", "arpUnresolvedDiscards",
            "too many datagrams are waiting for ARP replies";
        ArpUnanswered => "arp_unanswered", "arpUnansweredDiscards",
            "the destination did not answer ARP";
        IpTooShort { len: usize } => "ip_too_short", "ipInHdrErrors",
            "the packet has {len} bytes, too few for its IPv4 header";
        IpBadVersion { first: u8 } => "ip_bad_version", "ipInHdrErrors",
            "the version and header length are {first:#04x}, not one of 0x45 to 0x4f";
        IpBadLength { length: BadLength } => "ip_bad_length", "ipInHdrErrors",
            "{length}";
        IpBadChecksum { checksum: BadChecksum } => "ip_bad_checksum", "ipInHdrErrors",
            "{checksum}";
        IpOtherHost { destination: Ipv4Addr, own: Ipv4Addr } => "ip_other_host", "ipInAddrErrors",
            "the packet is for {destination}, and our address is {own}";
        IpUnicastInBroadcast => "ip_unicast_in_broadcast", "ipInAddrErrors",
            "a broadcast frame must have a broadcast IP address";
        IpBadSource { source: Ipv4Addr } => "ip_bad_source", "ipInAddrErrors",
            "no other host can have the source address {source}";
        IpOtherProtocol { protocol: u8 } => "ip_other_protocol", "ipInUnknownProtos",
            "protocol {protocol} is not ICMP, TCP or UDP";
        IpReassemblyFailed { failure: ReassemblyFailure } => "ip_reassembly_failed", "ipReasmFails",
            "{failure}";
        IpNoRoute => "ip_no_route", "ipOutNoRoutes",
            "no link leads to the destination";
        IpRouteTooSmall { len: usize, max: usize } => "ip_route_too_small", "ipOutNoRoutes",
            "the TCP segment has {len} bytes, and the route now carries at most {max}";
        IcmpTooShort { len: usize } => "icmp_too_short", "icmpInErrors",
            "the message has {len} bytes, and an ICMP header needs 8";
        IcmpBadChecksum { checksum: BadChecksum } => "icmp_bad_checksum", "icmpInErrors",
            "{checksum}";
        IcmpBadQuote => "icmp_bad_quote", "icmpInErrors",
            "the error does not quote a packet from this node";
        IcmpBroadcast => "icmp_broadcast", "icmpInDiscards",
            "ICMP to a broadcast address is ignored";
        IcmpOtherType { kind: u8, code: u8 } => "icmp_other_type", "icmpInDiscards",
            "the node has no use for type {kind} with code {code}";
        IcmpNoSocket => "icmp_no_socket", "icmpInDiscards",
            "the error concerns no connected socket, or no segment that is in flight";

        // UDP.
        UdpBadSourceSocket { socket: SocketNumber } => "udp_bad_source_socket", "udpInErrors",
            "the IPX source socket is {socket}, and must be 0x9092 (RFC 1791 section 2)";
        UdpTooShort { len: usize } => "udp_too_short", "udpInErrors",
            "the datagram has {len} bytes, and a UDP header needs 8";
        UdpBadLength { length: BadLength } => "udp_bad_length", "udpInErrors",
            "{length}";
        UdpBadChecksum { checksum: BadChecksum } => "udp_bad_checksum", "udpInErrors",
            "{checksum}";
        UdpClosedPort { port: u16 } => "udp_closed_port", "udpNoPorts",
            "no socket on UDP port {port} accepts datagrams from this sender";
        UdpFiltered => "udp_filtered", "udpFilteredDatagrams",
            "the port is not published and the program has not sent to this host, \
             or the socket is for IPv6 only";
        UdpReceiveBufferFull => "udp_receive_buffer_full", "udpRcvbufErrors",
            "the program is not reading its UDP socket fast enough";

        // TCP, before a connection is found.
        TcpBadSourceSocket { socket: SocketNumber } => "tcp_bad_source_socket", "tcpInErrs",
            "the IPX source socket is {socket}, and must be 0x9091 (RFC 1791 section 3)";
        TcpBroadcast => "tcp_broadcast", "tcpInBroadcasts",
            "TCP cannot be sent to a broadcast address";
        TcpTooShort { len: usize } => "tcp_too_short", "tcpInErrs",
            "the segment has {len} bytes, and a TCP header needs 20";
        TcpBadDataOffset { words: u8, len: usize } => "tcp_bad_data_offset", "tcpInErrs",
            "the data offset is {words} words of 4 bytes, \
             but must be at least 5, and fit the segment's {len} bytes";
        TcpBadChecksum { checksum: BadChecksum } => "tcp_bad_checksum", "tcpInErrs",
            "{checksum}";
        TcpBadOption { option: BadOption } => "tcp_bad_option", "tcpInErrs",
            "{option}";
        TcpClosedPort { port: u16 } => "tcp_closed_port", "tcpNoPorts",
            "nothing listens on TCP port {port}, and no connection matches";
        TcpNoConnection { port: u16 } => "tcp_no_connection", "tcpInDiscards",
            "no connection matches, and the listener on port {port} accepts only a plain SYN";
        TcpBacklogFull { port: u16 } => "tcp_backlog_full", "tcpListenDrops",
            "the accept queue of port {port} is full";
        TcpTableFull { limit: usize } => "tcp_table_full", "tcpListenDrops",
            "the node's limit of {limit} connections leaves no room for this peer";
        TcpCookieNotSent => "tcp_cookie_not_sent", "tcpListenDrops",
            "too many connections are half open, and the MSS is too small for a SYN cookie, \
             or the link is too busy to send one";
        TcpBadCookie { ack: u32 } => "tcp_bad_cookie", "tcpCookiesFailed",
            "no connection matches, and ack {ack} holds no valid SYN cookie";

        // TCP, on a connection.
        TcpBadHandshakeAck { ack: u32, expected: u32 }
            => "tcp_bad_handshake_ack", "tcpUnacceptable",
            "ack {ack} does not acknowledge our SYN, expected {expected}";
        TcpExpectedSyn => "tcp_expected_syn", "tcpInDiscards",
            "our SYN can only be answered by a SYN, or by a reset that acknowledges it";
        TcpUnexpectedSyn { seq: u32, window: Window } => "tcp_unexpected_syn", "tcpUnacceptable",
            "a SYN with seq {seq} came for a connection that is already open, with {window}";
        TcpBadReset { seq: u32, window: Window } => "tcp_bad_reset", "tcpUnacceptable",
            "the reset has seq {seq}, and must be exactly at the start of {window}";
        TcpOldTimestamp { value: u32, recent: u32 } => "tcp_old_timestamp", "tcpPawsDrops",
            "the timestamp {value} is older than the latest one, {recent}";
        TcpBeforeWindow { seq: u32, len: usize, window: Window }
            => "tcp_before_window", "tcpUnacceptable",
            "seq {seq} with {len} bytes is before {window}";
        TcpBeyondWindow { seq: u32, len: usize, window: Window }
            => "tcp_beyond_window", "tcpUnacceptable",
            "seq {seq} with {len} bytes is beyond {window}";
        TcpNoAckFlag => "tcp_no_ack_flag", "tcpInDiscards",
            "every segment after the SYN must have the ACK flag";
        TcpBadAck { ack: u32, una: u32, nxt: u32 } => "tcp_bad_ack", "tcpUnacceptable",
            "ack {ack} is for data that was never sent, or sent too long ago, \
             expected {una} to {nxt}";
        TcpDuplicate { seq: u32, len: usize, window: Window } => "tcp_duplicate", "tcpInDiscards",
            "seq {seq} with {len} bytes has been received before, and we are at {window}";
        TcpWindowFull { seq: u32, len: usize, window: Window }
            => "tcp_window_full", "tcpInDiscards",
            "seq {seq} with {len} bytes starts just after {window}";
        TcpAfterFin { seq: u32, len: usize } => "tcp_after_fin", "tcpInDiscards",
            "seq {seq} with {len} bytes comes after the sender's FIN";
        TcpOutOfMemory { seq: u32, len: usize } => "tcp_out_of_memory", "tcpMemoryDrops",
            "the receive buffer has no room for all of seq {seq} with {len} bytes";
        TcpSocketClosed => "tcp_socket_closed", "tcpInDiscards",
            "data came after the program had closed its socket, so the connection is reset";

        // SPX.
        SpxBadPacketType { packet_type: u8 } => "spx_bad_packet_type", "spxInErrors",
            "the IPX packet type is {packet_type}, and must be 5 for an SPX socket";
        SpxBroadcast => "spx_broadcast", "spxInErrors",
            "SPX cannot be sent to a broadcast address";
        SpxTooShort { len: usize } => "spx_too_short", "spxInErrors",
            "the packet has {len} bytes of data, and an SPX header needs 12";
        SpxTooLong { len: usize, max: usize } => "spx_too_long", "spxInErrors",
            "the packet has {len} bytes of data, and at most {max} are accepted";
        SpxNoConnection { source_id: u16, destination_id: u16 }
            => "spx_no_connection", "spxInDiscards",
            "no connection with this sender has the ids {source_id:#06x} (theirs) \
             and {destination_id:#06x} (ours)";
        SpxBadRequest => "spx_bad_request", "spxInDiscards",
            "a connection request must be a system packet that asks for an acknowledgement, \
             with a source id, and with sequence and acknowledgement numbers of 0";
        SpxOldRequest { source_id: u16 } => "spx_old_request", "spxInDiscards",
            "the sender's id {source_id:#06x} belongs to an earlier connection";
        SpxNotListening { socket: u16 } => "spx_not_listening", "spxInDiscards",
            "IPX socket {socket:#06x} has no SPX listener";
        SpxBacklogFull => "spx_backlog_full", "spxInDiscards",
            "the listener's backlog or the connection table has no room for this peer";
        SpxUnexpectedAck => "spx_unexpected_ack", "spxUnacceptable",
            "the packet acknowledges a disconnect that was not sent";
        SpxDuplicate { seq: u16 } => "spx_duplicate", "spxUnacceptable",
            "seq {seq} has been received before";
        SpxBeyondWindow { seq: u16, window: Window } => "spx_beyond_window", "spxUnacceptable",
            "seq {seq} is beyond {window}";

        // Between the stack and a program.
        SocketClosed => "socket_closed", "socketInDiscards",
            "the program closed its socket just after the datagram had arrived";
        SocketSendFailed { error: Errno } => "socket_send_failed", "socketOutDiscards",
            "a program's datagram cannot be sent: {error}";
        SocketSendQueueFull => "socket_send_queue_full", "socketOutDiscards",
            "a program changed its socket's address while too many datagrams waited for the link";

        // Gateways: TUN devices for the Linux kernel's own TCP and UDP. A stand-in is the IP
        // address that represents an IPX address.
        GatewayMalformed { problem: Malformed } => "gateway_malformed", "gatewayInErrors",
            "the kernel's packet is malformed: {problem}";
        GatewayTooLong { len: usize, max: usize } => "gateway_too_long", "gatewayInErrors",
            "the datagram has {len} bytes, and IPXF carries at most {max}";
        GatewayReassemblyFailed { failure: ReassemblyFailure }
            => "gateway_reassembly_failed", "gatewayInErrors",
            "{failure}";
        GatewayBadQuery => "gateway_bad_query", "gatewayInErrors",
            "the datagram for the gateway's name server is not a DNS query";
        GatewayOtherProtocol { protocol: u8 } => "gateway_other_protocol", "gatewayInDiscards",
            "IP protocol {protocol} cannot be carried over IPX";
        GatewayMulticast => "gateway_multicast", "gatewayInDiscards",
            "multicast cannot be carried over IPX";
        GatewayBadSource { source: IpAddr, own: IpAddr }
            => "gateway_bad_source", "gatewayInDiscards",
            "the source is {source}, but the kernel's address on the gateway is {own}";
        GatewayUnknownAddress { destination: IpAddr }
            => "gateway_unknown_address", "gatewayNoRoutes",
            "{destination} is not the stand-in of any IPX address";
        GatewayNoRoute => "gateway_no_route", "gatewayNoRoutes",
            "the packet cannot be routed to the IPX address that its stand-in represents";
        GatewayClosing => "gateway_closing", "gatewayNoRoutes",
            "the gateway is shutting down, and starts no more flows";
        GatewayUnknownFlow => "gateway_unknown_flow", "gatewayUnknownFlows",
            "the kernel's segment belongs to no connection that the gateway knows";
        GatewayWriteFailed { error: Errno } => "gateway_write_failed", "gatewayOutErrors",
            "the gateway's TUN device has refused the packet: {error}";
        GatewayNoFlow => "gateway_no_flow", "gatewayOverflows",
            "no flow can be started, because the table is full or no port is free";
        GatewayNoStandIn => "gateway_no_stand_in", "gatewayOverflows",
            "no IPv4 stand-in is free for the sender";
        GatewayQueueFull => "gateway_queue_full", "gatewayOverflows",
            "the queue to the kernel, or that of the outgoing link, is full";
    }
}
