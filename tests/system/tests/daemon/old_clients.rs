//! Programs that were built for an earlier version of the control protocol.

use std::io::Read;

use ipxtests::{Lan, set_timeouts};
use socket2::{Domain, SockAddr, Socket, Type};

#[test]
fn a_client_of_version_1_is_told_to_restart_or_rebuild() {
    let lan = Lan::default();
    let node = lan.node(1);
    let open = || Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
    let mut control = node.host.enter(open);
    set_timeouts(&control);
    let address = SockAddr::unix(&node.control).unwrap();
    control.connect(&address).unwrap();

    // A version 1 client sends nothing before the daemon's greeting, and reads at most 1,024 bytes
    // of it.
    let mut greeting = [0; 1024];
    let len = control.read(&mut greeting).unwrap();
    let text = String::from_utf8_lossy(&greeting[..len]);
    assert_eq!(
        greeting[0], 1,
        "the client would reject any other version byte"
    );
    assert!(text.contains("restart"), "{text:?}");
    assert!(text.contains("rebuild"), "{text:?}");
}
