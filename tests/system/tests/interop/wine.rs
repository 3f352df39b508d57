//! A Windows program that uses Winsock's IPX, under Debian's Wine.

use ipxtests::{Lan, Run};

/// The output of `winsock_ipx.c`. A number after a colon is Winsock's error code for that call. The
/// other lines end in an abbreviated IPX address and a socket number.
const EXPECTED: &str = "\
SO_BROADCAST: 0
SO_RCVBUF: 0
IPX_PTYPE: 0
bind: 0
own address 2a.02..01 8124
broadcast: 0
anyone of type 17 2a.02..02 8123
unicast: 0
join of type 17 2a.02..02 8123
send without bind: 0
unbound of type 4 2a.02..02 8123
own address 2a.02..01 dynamic
bind the closed socket's number: 0
UDP without bind: 0
over UDP: 0
";

#[test]
fn a_winsock_program_finds_a_server_by_broadcast_and_talks_to_it() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let source = lan.file("game.c", include_str!("programs/winsock_ipx.c"));
    let (game, mut gcc) = (
        lan.path("game.exe"),
        lan.host.command("x86_64-w64-mingw32-gcc"),
    );
    gcc.args(["-Wall", "-Werror", "-o"]).args([&game, &source]);
    gcc.arg("-lws2_32").succeeds();
    let mut echo = beta.run(&[]);
    let _echo = echo
        .arg(lan.compile("ipx_echo", &[]))
        .start()
        .wait_for("listening");
    let udp_echo = ["socat", "-d", "-d", "UDP4-RECVFROM:7", "PIPE"];
    let _udp_echo = beta.run(&udp_echo).start().wait_for("receiving on");

    let mut wine = alpha.run(&["sh", "-c", include_str!("programs/run_wine.sh"), "sh"]);
    let said = wine
        .arg(&game)
        .env("WINEPREFIX", lan.path("prefix"))
        .succeeds();
    assert_eq!(said.replace('\r', ""), EXPECTED);
}
