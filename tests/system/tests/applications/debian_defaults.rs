//! Servers with Debian's default configuration, which mostly means one dual-stack wildcard socket.

use std::fs;

use ipxtests::{Run, eventually};

use crate::servers::{CLIENT_STAND_IN, Fixture};

const VSFTPD: &str = include_str!("programs/vsftpd.sh");

/// curl's flags for each mode of FTP: first with EPSV or EPRT, and then with PASV or PORT.
const PASSIVE: [&str; 2] = ["--epsv", "--disable-epsv --no-ftp-skip-pasv-ip"];
const ACTIVE: [&str; 2] = ["--ftp-port -", "--ftp-port - --disable-eprt"];

/// Downloads a file in each mode, first over loopback and then from the other node. Returns curl's
/// log of the FTP commands and replies.
fn download_by_ftp(fixture: &Fixture, modes: &[&str]) -> String {
    let assert_copy = fixture.big_file(300_000);
    let mut ftp_log = String::new();
    for (node, server) in [(&fixture.server, "127.0.0.1"), (&fixture.client, "$SERVER")] {
        for mode in modes {
            let curl = format!("curl -sSv -m 60 {mode} -o copy ftp://tester:secret@{server}/big");
            let finished = fixture.script(node, &curl).start().finish();
            assert!(finished.status.success(), "{curl}\n{}", finished.stderr);
            assert_copy("copy");
            fs::remove_file(fixture.lan.path("copy")).unwrap();
            ftp_log += &finished.stderr;
        }
    }
    ftp_log
}

#[test]
fn vsftpd_serves_passive_ftp() {
    let fixture = Fixture::new();
    let _vsftpd = fixture.serve(21, VSFTPD);
    let ftp_log = download_by_ftp(&fixture, &PASSIVE);
    // The replies to EPSV and to PASV.
    for answer in ["< 229 ", "< 227 "] {
        assert_eq!(ftp_log.matches(answer).count(), 2, "{ftp_log}");
    }
}

#[test]
fn vsftpd_serves_active_ftp() {
    let fixture = Fixture::new();
    let _vsftpd = fixture.serve(21, VSFTPD);
    let ftp_log = download_by_ftp(&fixture, &ACTIVE);
    for answer in ["< 200 EPRT", "< 200 PORT"] {
        assert_eq!(ftp_log.matches(answer).count(), 2, "{ftp_log}");
    }
}

/// vsftpd redirects descriptor 2 to its client's connection, so the output of `ipx run --trace`
/// must not be written there.
#[test]
fn vsftpds_trace_goes_to_the_launchers_stderr_and_not_to_its_client() {
    let fixture = Fixture::new();
    let mut traced = (fixture.server).ipx(&["run", "--trace", "--", "sh", "-ec"]);
    traced.arg(format!("cd $HOME\n{VSFTPD}"));
    let vsftpd = traced.env("HOME", fixture.lan.path("")).start();
    let vsftpd = fixture.wait_for_port(21, vsftpd);
    let ftp_log = download_by_ftp(&fixture, &[PASSIVE[0], ACTIVE[0]]);
    assert!(!ftp_log.contains("ipx["), "{ftp_log}");
    // Only the process for an FTP session calls `connect`, and that is the process whose stderr is
    // the client.
    let trace = vsftpd.stderr();
    let is_data_connection =
        |line: &str| line.contains("connect") && line.contains(CLIENT_STAND_IN);
    assert!(trace.lines().any(is_data_connection), "{trace}");
}

#[test]
fn apache_admits_a_node_by_the_range_of_stand_ins() {
    let fixture = Fixture::new();
    let rule = "<Location />\nRequire ip 198.18.0.0/15\n</Location>\n";
    fixture.lan.file("rule.conf", rule);
    let _apache = fixture.serve(80, include_str!("programs/apache.sh"));
    let curl = "curl -sS -o /dev/null -w '%{http_code}'";
    // The rule admits only the pool of IPv4 stand-ins, so a client on loopback is refused.
    let mut by_ip = fixture.script(&fixture.server, &format!("{curl} 127.0.0.1"));
    assert_eq!(by_ip.succeeds(), "403");
    assert_eq!(fixture.on_client(&format!("{curl} $SERVER")), "200");
    eventually("the log has the client", || {
        let log = fs::read_to_string(fixture.lan.path("log/access.log")).unwrap();
        log.contains(&format!("{CLIENT_STAND_IN} - - "))
    });
}

#[test]
fn dnsmasq_answers_over_tcp_on_the_wildcard() {
    let fixture = Fixture::new();
    let _dnsmasq = fixture.serve(
        53,
        "exec dnsmasq -k -C /dev/null -R -h -x /run/dnsmasq.pid --address=/example.org/192.0.2.7",
    );
    eventually("dnsmasq listens", || {
        (fixture.server.ipx(&["sockets"]).succeeds()).contains("LISTEN")
    });
    for (node, server) in [(&fixture.server, "127.0.0.1"), (&fixture.client, "$SERVER")] {
        let dig = format!("dig @{server} +tcp +short +timeout=30 example.org >&2");
        let said = fixture.script(node, &dig).start().finish().stderr;
        assert_eq!(said, "192.0.2.7\n", "{server}");
    }
}

#[test]
fn rpcinfo_reaches_rpcbind_over_every_transport() {
    let fixture = Fixture::new();
    let _rpcbind = fixture.serve(111, "mkdir /run/rpcbind; exec rpcbind -f");
    eventually("rpcbind answers", || {
        let asked = fixture.server.host.shell("rpcinfo -p").start().finish();
        asked.status.success()
    });
    // 100000 is rpcbind's own RPC program number.
    for transport in ["tcp", "udp", "tcp6", "udp6"] {
        assert_eq!(
            fixture.on_client(&format!("rpcinfo -T {transport} $SERVER 100000 4")),
            "program 100000 version 4 ready and waiting\n"
        );
    }
}
