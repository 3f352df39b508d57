//! Tests of the services that a node advertises by SAP because its configuration lists them. An
//! entry with 16 hops withdraws a service.

use ipxstack::StaticService;
use ipxstack::wire::sap::Name;

use super::*;

/// Replaces the node's static services, and returns what it then sends.
fn advertise(node: &mut TestNode, names: &[&str]) -> Vec<Sent> {
    let service = |name: &&str| StaticService {
        name: Name::new(name.as_bytes()),
        service_type: FILE_SERVER,
        socket: NCP,
    };
    let services = Vec::from_iter(names.iter().map(service));
    node.stack.set_static_services(node.now, &services);
    node.wait(100)
}

fn entry(name: &str, at: &str, hops: u8) -> Vec<u8> {
    sap_entry(FILE_SERVER, name.as_bytes(), at, NCP, hops)
}

#[test]
fn a_host_and_a_router_advertise_answer_for_and_withdraw_a_static_service() {
    for (mut node, at) in [
        (TestNode::host(link(ALPHA)), ALPHA),
        (TestNode::router(), "a1.000000000001"),
    ] {
        let [files, mail] = ["FILES", "MAIL"].map(|name| entry(name, at, 1));
        assert_eq!(
            services_in(&advertise(&mut node, &["FILES"]), 0),
            [&files[..]]
        );
        assert_eq!(
            services_in(&advertise(&mut node, &["FILES"]), 0),
            // The list has not changed, so nothing is sent.
            [[0; 0]; 0]
        );
        // A query for the nearest server (operation 3) of type 4, a file server.
        let nearest = packet(
            EXCHANGE_TYPE,
            (BETA, 0x4002),
            (EVERYONE, SAP),
            &[0, 3, 0, 4],
        );
        assert_eq!(node.receives(0, &nearest)[0].packet[32..], files);
        let periodic = services_in(&node.wait(240_000), 0);
        assert_eq!(periodic.iter().filter(|&it| *it == files).count(), 4);

        assert_eq!(
            services_in(&advertise(&mut node, &["MAIL"]), 0),
            [entry("FILES", at, 16), mail]
        );
        assert_eq!(node.stack.resolve("files"), None);
        assert_eq!(node.stack.resolve("mail"), Some(address(at)));
    }
}

#[test]
fn a_static_service_moves_to_the_network_number_that_the_host_learns() {
    let unnumbered = "0.020000000001";
    let mut host = TestNode::host(link(unnumbered));
    advertise(&mut host, &["FILES"]);
    let sent = services_in(&host.receives(0, &routes_from(NEAR, &[(7, 1, 2)])), 0);
    assert!(sent.contains(&entry("FILES", unnumbered, 16)));
    assert!(sent.contains(&entry("FILES", ALPHA, 1)));
}
