//! The key `join=` of a `dosbox-server` link, which makes the server's clients stations of an
//! Ethernet. A real DOSBox can then play a game with a PC on that Ethernet.

use std::os::fd::{AsRawFd, BorrowedFd};

use ipxtests::wire::{self, Address, ETHERNET_LEN, IPX_LEN};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::dosbox::{dosbox, server_counter};
use super::*;

const GAME_SOCKET: u16 = 0x869c;
/// The 802.2 header of an IPX frame.
const LLC: [u8; 3] = [0xe0, 0xe0, 3];
/// `0000002a.0020af000007`.
const PC: Address = [0, 0, 0, 0x2a, 0, 0x20, 0xaf, 0, 0, 7];
const EVERYONE: Address = [0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];

/// A PC on the bridge that knows only 802.2, and sends nothing by itself.
struct Pc(tun_tap::Iface);

impl Pc {
    fn send(&self, to: Address, data: &[u8]) {
        let frame = wire::ipx_frame(PC, to, [GAME_SOCKET; 2], data);
        let (addresses, packet) = (&frame[..12], &frame[ETHERNET_LEN..]);
        let len = ((LLC.len() + packet.len()) as u16).to_be_bytes();
        let padding = [0; 20];
        (self
            .0
            .send(&[addresses, &len, &LLC, packet, &padding].concat()))
        .unwrap();
    }

    /// The source and data of the next packet for `socket`.
    fn receive(&self, socket: u16) -> (Address, Vec<u8>) {
        // SAFETY: `self` keeps the descriptor open.
        let device = unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) };
        let (mut frame, start) = ([0; 2000], ETHERNET_LEN + LLC.len());
        eventually("the PC receives a packet", || {
            poll(
                &mut [PollFd::new(device, PollFlags::POLLIN)],
                PollTimeout::ZERO,
            ) == Ok(1)
                && self.0.recv(&mut frame).is_ok()
                && frame[ETHERNET_LEN..start] == LLC
                && frame[start + 16..][..2] == socket.to_be_bytes()
        });
        // An IPX header has its length at offset 2, the destination socket at 16, and the source at
        // 18.
        let packet = &frame[start..];
        let source: Address = packet[18..28].try_into().unwrap();
        assert_eq!(frame[6..12], source[4..], "the MAC address is the node");
        let len = u16::from_be_bytes([packet[2], packet[3]]);
        (source, packet[IPX_LEN..len.into()].to_vec())
    }
}

/// Starts `programs/game.s` in DOSBox.
fn start_game(lan: &Lan) -> Process {
    lan.file("game.s", include_str!("programs/game.s"));
    let build = "cd $0; as --32 -o game.o game.s
                 ld -m elf_i386 -Ttext=0x100 --oformat=binary -o GAME.COM game.o";
    lan.host.shell(build).arg(lan.path("")).succeeds();
    dosbox(lan, &["ipxnet connect 127.0.0.1 2130", "c:\\game"])
}

#[test]
fn dosbox_and_a_silent_pc_play_together_and_go_on_after_a_restart_of_the_daemon() {
    let lan = Lan::default();
    lan.host.shell(devices::ADD_ETH0).succeeds();
    let flags = "--link dosbox-server:127.0.0.1:2130,join=eth0 --link ether:eth0,network=2a";
    let (hub, pc) = (start(&lan, 1, flags), Pc(lan.add_tap()));
    let details = lan.host.shell("ip -d link show eth0").succeeds();
    assert!(details.contains("promiscuity 1"), "{details}");

    let game = start_game(&lan);
    // The player's address must be on the Ethernet's network, with a locally administered MAC
    // address.
    let (player, greeting) = pc.receive(GAME_SOCKET);
    assert_eq!(
        (&player[..5], &greeting[..]),
        (&[0, 0, 0, 0x2a, 2][..], &b"hello"[..])
    );
    // The game returns every packet that it gets. So if anything arrived twice, or a packet for
    // another station entered the tunnel, an unexpected answer would come first.
    let stranger = wire::address("0000002a.0020af000008");
    for (to, data) in [
        (player, "unicast"),
        (EVERYONE, "broadcast"),
        (player, "end"),
    ] {
        pc.send(stranger, b"private");
        pc.send(to, data.as_bytes());
        assert_eq!(pc.receive(GAME_SOCKET), (player, data.into()));
    }
    let stations = list(&hub, "stations");
    assert_eq!(stations[0]["node"], hex::encode(&player[4..]));
    assert_eq!(stations[1]["framing"], "802.2");

    // Pause DOSBox with a packet waiting for it, and restart the daemon. The new daemon must accept
    // DOSBox's answer, although DOSBox has not registered with it.
    game.signal(Signal::SIGSTOP);
    let capture = hub.ipx(&["capture"]).start().wait_for("capturing");
    pc.send(player, b"again");
    capture.wait_for(":869c");
    stop(hub);
    let hub = start(&lan, 1, flags);
    game.signal(Signal::SIGCONT);
    assert_eq!(pc.receive(GAME_SOCKET), (player, b"again".into()));
    assert_eq!(server_counter(&hub, "dosboxReturnedGuests"), 1);
}

#[test]
fn a_client_reaches_the_hub_and_the_lan_by_name_and_stays_when_the_lans_link_is_reopened() {
    let lan = Lan::default();
    let config = |keys: &str| {
        format!(
            "link = ['dosbox-server:127.0.0.1:2130,join=one', 'tap:one,bridge=br0,network=2a{keys}']"
        )
    };
    let file = lan.file("alpha.toml", config(""));
    let hub = start(&lan, 1, &format!("--name hub --config {}", file.display()));
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    let client = start(&lan, 3, "--name client --link dosbox:127.0.0.1:2130");
    assert_carries_data(&mut connection(&hub, &client, "client"));
    assert_carries_data(&mut connection(&client, &hub, "hub"));
    let mut ends = connection(&beta, &client, "client");
    assert_carries_data(&mut ends);
    assert_eq!(list(&client, "routes").len(), 1, "there is one network");

    assert!(reload::reload(&lan, &hub, &config(",frame=ethernet-ii")).contains("reloaded"));
    assert_carries_data(&mut ends);
    let said = reload::reload(&lan, &hub, &config("").replace("tap:one", "tap:two"));
    assert!(
        said.contains("no ether: or tap: link has that target"),
        "{said}"
    );
}

#[test]
fn frame_auto_reaches_a_pc_that_has_not_spoken() {
    let lan = Lan::default();
    let (alpha, pc) = (lan.node(1), Pc(lan.add_tap()));
    let mut cat = alpha.ipx(&["cat", "-u", "-w.1", "2a.0020af000007", "7"]);
    cat.start_with_input(b"anybody").succeeds();
    let (source, datagram) = pc.receive(wire::UDP_SOCKET);
    assert_eq!(source, wire::address(&alpha.address));
    assert!(datagram.ends_with(b"anybody"));
}
