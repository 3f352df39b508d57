//! Packets with the traits of a real LAN of Windows NT hosts and a printer: 802.2 framing, network 0,
//! a server with an internal network, packet type 0 for SAP, and advertisements from a dynamic socket.

use super::*;

const SERVER: &str = "0.0002b3000001";
const PRINTER: &str = "0.0030c1000002";
const DESKTOP: &str = "0.001320000003";
/// The longest name that fits SAP's field of 48 bytes, with its NUL.
const LONG_NAME: &str = "DESK!!!!!!!!!!!0123456789ABCDEF0123456789ABCDEF";

#[test]
fn an_office_lan_fills_the_tables_of_routes_and_services() {
    let mut host = TestNode::host(auto("0.020000000001"));
    let advertisement = |entry: Vec<u8>| [&[0, 2], &entry[..]].concat();
    // The service types are HP JetDirect (0x30c) and Microsoft IIS (0x64e). The printer leaves junk
    // after the NUL of its name.
    let printer = advertisement(sap_entry(0x30c, b"PRINTER\0old memory", PRINTER, 0x400c, 1));
    let desktop = advertisement(sap_entry(0x64e, LONG_NAME.as_bytes(), DESKTOP, 0x4000, 1));
    for packet in [
        routes_from(SERVER, &[(0xa8b0_0001, 1, 2)]),
        packet(0, (PRINTER, SAP), (EVERYONE, SAP), &printer),
        // NT pads to an even length, and counts the padding in the frame's length but not in the
        // packet's.
        [
            packet(EXCHANGE_TYPE, (DESKTOP, 0x4008), (EVERYONE, SAP), &desktop),
            vec![0],
        ]
        .concat(),
    ] {
        host.receives_in(Framing::Llc, 0, &packet);
    }
    // The server's NetBIOS comes from its internal network, so the host must not take that
    // network's number for the LAN's.
    let netbios = packet(
        NETBIOS_TYPE,
        ("a8b00001.000000000001", NETBIOS),
        (EVERYONE, NETBIOS),
        &[0; 50],
    );
    let netbios = frame(
        Framing::Llc,
        address(SERVER).node,
        Node::BROADCAST,
        &netbios,
    );
    host.stack.receive(host.now, host.links[0], &netbios);

    assert_eq!(
        (host.stack.address(), host.log()),
        (Some(address("0.020000000001")), String::new())
    );
    let routes = host
        .stack
        .routes(None)
        .map(|(network, route)| (network.0, route.hops, route.ticks, route.via));
    assert_eq!(
        Vec::from_iter(routes),
        [(0xa8b0_0001, 1, 2, Some(address(SERVER).node))]
    );
    let services = host
        .stack
        .services(None)
        .map(|(it, _)| (it.name.to_string(), it.service_type, it.address));
    let expected = [
        ("alpha", HOST_NAME, "0.020000000001"),
        (LONG_NAME, 0x64e, DESKTOP),
        ("PRINTER", 0x30c, PRINTER),
    ];
    assert_eq!(
        Vec::from_iter(services),
        expected.map(|(name, kind, at)| (name.into(), kind, address(at)))
    );
    let sent = host.sends("a8b00001.000000000001", 0).unwrap().remove(0);
    assert_eq!(
        (sent.to, sent.framing),
        (address(SERVER).node, Framing::Llc)
    );
}
