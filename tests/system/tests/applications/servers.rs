//! Real programs, each with the server on one node and the client on another.

use std::fs;
use std::process::Command;

use ipxtests::{Lan, Node, Process, Run, eventually, test_data};

/// The stand-in of node 1: the IPv4 address that represents it to programs on node 2.
pub const CLIENT_STAND_IN: &str = "198.19.219.96";

/// Two nodes on a LAN: node 1 runs clients, and node 2 runs servers.
pub struct Fixture {
    pub lan: Lan,
    pub client: Node,
    pub server: Node,
}

impl Fixture {
    pub fn new() -> Self {
        let lan = Lan::default();
        let (client, server) = (lan.node(1), lan.node(2));
        Self {
            lan,
            client,
            server,
        }
    }

    /// A shell script that runs under `ipx run` in the test's directory. `$SERVER` is the server's
    /// host name.
    pub fn script(&self, node: &Node, script: &str) -> Command {
        let mut command = node.run(&["sh", "-ec", &format!("cd $HOME\n{script}")]);
        command
            .env("HOME", self.lan.path(""))
            .env("SERVER", self.server.name());
        command
    }

    /// Starts a script on the server's node, and waits until it has bound `port`.
    pub fn serve(&self, port: u16, script: &str) -> Process {
        self.wait_for_port(port, self.script(&self.server, script).start())
    }

    /// Waits until `port` is bound on the server's node. Panics if `server` exits first.
    pub fn wait_for_port(&self, port: u16, server: Process) -> Process {
        eventually("the server has its port", || {
            assert!(server.is_running(), "{}", server.stderr());
            self.server
                .ipx(&["sockets"])
                .succeeds()
                .contains(&format!(":{port} "))
        });
        server
    }

    /// Runs a script on the client's node, and returns its stdout.
    pub fn on_client(&self, script: &str) -> String {
        self.script(&self.client, script).succeeds()
    }

    /// Writes the file `big`, and returns a check that another file is a copy of it.
    pub fn big_file(&self, len: usize) -> impl Fn(&str) {
        let data = test_data(len);
        self.lan.file("big", &data);
        move |copy| assert!(fs::read(self.lan.path(copy)).unwrap() == data, "{copy}")
    }
}

#[test]
fn ssh_logs_in_and_rsync_copies_both_ways_over_it() {
    let fixture = Fixture::new();
    let assert_copy = fixture.big_file(3_000_000);
    let sshd = fixture.serve(22, include_str!("programs/sshd.sh"));
    let said = fixture.on_client(include_str!("programs/ssh_and_rsync.sh"));
    assert_eq!(said, format!("{CLIENT_STAND_IN}\n{CLIENT_STAND_IN}\n"));
    assert_copy("down");
    // sshd logs "signal" if one kills a child, as its seccomp filter would for a forbidden call.
    assert!(!sshd.stderr().contains("signal"), "{}", sshd.stderr());
}

#[test]
fn redis_serves_its_client_and_its_benchmark() {
    let fixture = Fixture::new();
    let _redis = fixture.serve(6379, "exec redis-server --protected-mode no --save ''");
    fixture.on_client("redis-benchmark -h $SERVER -t incr -n 2000 -c 20 -q");
    assert_eq!(
        fixture.on_client("redis-cli -h $SERVER get counter:__rand_int__"),
        "2000\n"
    );
    assert!(
        fixture
            .on_client("redis-cli -h $SERVER client info")
            .contains(&format!(" addr={CLIENT_STAND_IN}:"))
    );
}

#[test]
fn tftp_gets_and_puts_through_a_server_that_chroots() {
    let fixture = Fixture::new();
    let assert_copy = fixture.big_file(200_000);
    let _tftpd = fixture.serve(
        69,
        "mkdir -m 777 root; exec in.tftpd -L --create --secure --user nobody $PWD/root",
    );
    fixture
        .on_client("tftp -m binary $SERVER -c put big up; tftp -m binary $SERVER -c get up down");
    assert_copy("root/up");
    assert_copy("down");
}

#[test]
fn asyncio_works_as_server_and_client_over_tcp_and_udp() {
    let fixture = Fixture::new();
    fixture
        .lan
        .file("both.py", include_str!("programs/asyncio_echo.py"));
    let _server = fixture.serve(7001, "exec python3 both.py");
    assert_eq!(
        fixture.on_client("python3 both.py $SERVER"),
        "50 streams echoed\n9000 bytes echoed\nrefused\n"
    );
}

#[test]
fn a_nodejs_cluster_shares_connections_among_its_workers() {
    let fixture = Fixture::new();
    fixture
        .lan
        .file("cluster.js", include_str!("programs/cluster.js"));
    let _server = fixture
        .script(&fixture.server, "exec node cluster.js")
        .start()
        .wait_for("all listening");
    // Each answer has a worker's number, and the client's stand-in as an IPv4-mapped address.
    let answers = fixture.on_client("node cluster.js $SERVER | sort -u");
    assert_eq!(
        answers,
        [1, 2]
            .map(|worker| format!("{worker} ::ffff:198.19.219.96\n"))
            .concat()
    );
}

#[test]
fn git_clones_from_its_daemon() {
    let fixture = Fixture::new();
    let assert_copy = fixture.big_file(2_000_000);
    let _daemon = fixture.serve(9418, include_str!("programs/git_daemon.sh"));
    fixture.on_client("git clone -q git://$SERVER/repo clone");
    assert_copy("clone/big");
}

#[test]
fn dig_asks_dnsmasq_over_udp_and_tcp() {
    let fixture = Fixture::new();
    let dnsmasq =
        "exec dnsmasq -k -C /dev/null -R -h -x /run/dnsmasq.pid --address=/example.org/192.0.2.7";
    let _on_wildcard = fixture.serve(53, dnsmasq);
    // A second dnsmasq binds only the node's own stand-in. `debian_defaults.rs` tests TCP on the
    // wildcard address.
    let own_address = "$(getent ahostsv4 $SERVER | head -1 | cut -d' ' -f1)";
    let _on_address = fixture.serve(
        54,
        &format!("{dnsmasq} -p 54 --bind-interfaces -a {own_address}"),
    );
    for flags in ["-p 53", "-p 54", "-p 54 +tcp"] {
        assert_eq!(
            fixture.on_client(&format!(
                "dig @$SERVER +short +timeout=30 {flags} example.org"
            )),
            "192.0.2.7\n"
        );
    }
}

#[test]
fn memcached_serves_from_its_threads() {
    let fixture = Fixture::new();
    let _memcached = fixture.serve(11211, "exec memcached -u nobody -t 4 -U 11211");
    let set = r"printf 'set key 0 0 5\r\nvalue\r\nquit\r\n' | socat -t 60 - TCP:$SERVER:11211";
    assert_eq!(fixture.on_client(set), "STORED\r\n");
    fixture
        .lan
        .file("get.py", include_str!("programs/memcached_get.py"));
    let get = "python3 get.py $SERVER";
    assert_eq!(fixture.on_client(get), "value\n");
}

#[test]
fn haproxy_splices_between_two_ipx_connections() {
    let fixture = Fixture::new();
    let assert_copy = fixture.big_file(5_000_000);
    let _origin = fixture
        .script(&fixture.client, "exec python3 -um http.server")
        .start()
        .wait_for("Serving HTTP");
    let configuration = format!(
        "global
            maxconn 100
            nbthread 2
            stats socket /run/haproxy.sock
         listen proxy
            mode http
            option splice-response
            timeout client 60s
            timeout server 60s
            timeout connect 60s
            bind :80
            server origin {}:8000\n",
        fixture.client.name()
    );
    fixture.lan.file("haproxy.cfg", configuration);
    let _haproxy = fixture.serve(80, "exec haproxy -db -f haproxy.cfg");
    fixture.on_client(
        "curl -4 -sSf -o one $SERVER/big; curl -6 -sSf -o two '[fd49:5058:1791:0:2a:200:0:2]/big'",
    );
    assert_copy("one");
    assert_copy("two");

    // HAProxy falls back to copying if splice fails, so check its counter.
    let query = "echo show info | socat -t 60 - UNIX:/run/haproxy.sock";
    let info = fixture.server.host.shell(query).succeeds();
    let spliced = info.lines().find(|line| line.starts_with("TotalSplic"));
    assert!(spliced.is_some_and(|line| !line.ends_with(": 0")), "{info}");
}

#[test]
fn mosquitto_passes_a_message_from_a_publisher_to_a_subscriber() {
    let fixture = Fixture::new();
    fixture
        .lan
        .file("mosquitto.conf", "listener 1883\nallow_anonymous true\n");
    let _broker = fixture.serve(1883, "exec mosquitto -c mosquitto.conf");
    let said = fixture.on_client(
        "mosquitto_pub -h $SERVER -q 2 -r -t news -m hello; mosquitto_sub -h $SERVER -C 1 -t news",
    );
    assert_eq!(said, "hello\n");
}

#[test]
fn curl_uses_the_stand_in_of_the_ip_version_that_its_flag_selects() {
    let fixture = Fixture::new();
    let _server = fixture.serve(8000, "exec python3 -m http.server --bind ::");
    let [ipv4, ipv6] = fixture.server.stand_ins();
    for (flag, address) in [("", &ipv4), ("-4", &ipv4), ("-6", &ipv6)] {
        let curl = format!("curl {flag} -sSf -o /dev/null -w '%{{remote_ip}}' $SERVER:8000");
        assert_eq!(&fixture.on_client(&curl), address);
    }
}
