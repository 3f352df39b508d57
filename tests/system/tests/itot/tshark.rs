//! Checks with tshark's decoders what `ipx itot` puts on the wire.
//!
//! tshark calls ISO transport COTP. Each expected value lists one field of all the packets (TPDUs)
//! that one side sent. The values of `cotp.type` are:
//!
//! | Type | TPDU |
//! |---|---|
//! | 0x0e, 0x0d | Connect request, and its confirm |
//! | 0x0f | Data. `cotp.eot` is 1 in the last TPDU of a message. |
//! | 0x01, 0x02 | Expedited data, and its acknowledgement |
//! | 0x08, 0x0c | Disconnect request, and its confirm |

use std::collections::BTreeMap;

use ipxtests::{Run, eventually};

use crate::fixture::{Layer, Site};

const FIELDS: [&str; 17] = [
    "tpkt.version",
    "tpkt.length",
    "cotp.type",
    "cotp.class",
    "cotp.opts.no_explicit_flow_control",
    "cotp.srcref",
    "cotp.destref",
    "cotp.tpdu_size",
    "cotp.preferred_maximum_tpdu_size",
    "cotp.src-tsap-bytes",
    "cotp.dst-tsap-bytes",
    "cotp.transport_expedited_data_transfer",
    "cotp.eot",
    "cotp.cause",
    "cotp.reassembled.length",
    "data.data",
    "_ws.malformed",
];

/// The values of each field in one direction, independent of TCP's segmentation.
#[derive(Debug, Default)]
struct Values(BTreeMap<&'static str, Vec<String>>);

impl Values {
    fn of(&self, field: &str) -> String {
        self.0.get(field).map_or(String::new(), |it| it.join(" "))
    }

    #[track_caller]
    fn assert_fields(&self, expected: &[(&str, &str)]) {
        for (field, values) in expected.iter().chain(&[("_ws.malformed", "")]) {
            assert_eq!(self.of(field), *values, "{field} in {self:#?}");
        }
    }
}

/// Captures what the client and the listener send during `exchange`. Waits until the listener's
/// `count` TPDUs are in the capture.
fn capture(site: &Site, count: usize, exchange: impl FnOnce()) -> [Values; 2] {
    let (host, file) = (&site.lan.host, site.lan.path("itot.pcap"));
    let mut tcpdump = host.command("tcpdump");
    tcpdump.args([
        "-i",
        "lo",
        "--immediate-mode",
        "-s",
        "2000",
        "-U",
        "-Z",
        "root",
        "-w",
    ]);
    let _tcpdump = tcpdump.arg(&file).start().wait_for("listening on lo");
    exchange();

    let mut sides = [Values::default(), Values::default()];
    eventually("the capture is whole", || {
        let mut tshark = host.command("tshark");
        // These decoders would mistake the test's data for their own protocols.
        let others = ["t125", "ses", "s7comm", "h1", "smb", "atn-ulcs"];
        tshark.args(others.iter().flat_map(|name| ["--disable-protocol", name]));
        tshark.args(["-Tfields", "-etcp.srcport", "-etcp.flags.fin"]);
        tshark.args(FIELDS.map(|field| format!("-e{field}")));
        let table = tshark.arg("-r").arg(&file).start().finish().stdout;
        let mut fins = 0;
        sides = Default::default();
        for row in String::from_utf8(table).unwrap().lines() {
            let mut cells = row.split('\t');
            // The listener's port is 102.
            let side = &mut sides[usize::from(cells.next() == Some("102"))].0;
            fins += usize::from(matches!(cells.next(), Some("1" | "True")));
            for (field, cell) in FIELDS.into_iter().zip(cells) {
                // Later versions print a flag as a word.
                let cell = cell.replace("True", "1").replace("False", "0");
                let values = cell.split_terminator(',').map(String::from);
                side.entry(field).or_default().extend(values);
            }
        }
        fins >= 2 && sides[1].0.get("cotp.type").map_or(0, Vec::len) >= count
    });
    sides
}

#[test]
fn tshark_reads_class_0() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo --tpdu-size 128");
        let tsdu = "5a".repeat(300);
        let flags = "--calling-tsap 0100 --tsap 0102 --tpdu-size 1024 --connect-data 5b";
        let [client, listener] = capture(site, 4, || drop(site.exchange(flags, &tsdu)));
        let both = [
            ("tpkt.version", "3 3 3 3"),
            ("cotp.class", "0"),
            ("cotp.src-tsap-bytes", "0100"),
            ("cotp.dst-tsap-bytes", "0102"),
            ("cotp.eot", "0 0 1"),
            ("cotp.reassembled.length", "300"),
        ];
        client.assert_fields(&both);
        client.assert_fields(&[
            ("cotp.type", "0x0e 0x0f 0x0f 0x0f"),
            ("tpkt.length", "23 132 132 57"),
            ("cotp.tpdu_size", "1024"),
            ("data.data", &format!("5b {tsdu}")),
        ]);
        listener.assert_fields(&both);
        listener.assert_fields(&[
            ("cotp.type", "0x0d 0x0f 0x0f 0x0f"),
            ("cotp.tpdu_size", "128"),
            ("data.data", &tsdu),
        ]);
    });
}

#[test]
fn tshark_reads_class_2() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--hex --expedited");
        let flags = "--class 2 --or-class-0 --expedited --ack --tpdu-size 384";
        let tsdu = "5a".repeat(400);
        let lines = format!("{tsdu}\n!5b5c\n");
        let [client, listener] = capture(site, 3, || drop(site.exchange(flags, &lines)));
        let [ours, theirs] = [&client, &listener].map(|it| it.0["cotp.srcref"][0].clone());
        let both = [
            ("cotp.class", "2"),
            ("cotp.opts.no_explicit_flow_control", "1"),
            ("cotp.transport_expedited_data_transfer", "1"),
            ("cotp.preferred_maximum_tpdu_size", "384"),
        ];
        client.assert_fields(&both);
        client.assert_fields(&[
            ("cotp.type", "0x0e 0x0f 0x0f 0x01 0x08"),
            ("tpkt.length", "24 388 30 11 14"),
            ("cotp.srcref", &format!("{ours} {ours}")),
            (
                "cotp.destref",
                &format!("0x0000 {}", [&*theirs; 4].join(" ")),
            ),
            ("cotp.reassembled.length", "400"),
            // A normal disconnect.
            ("cotp.cause", "128"),
            ("data.data", &format!("{tsdu} 5b5c")),
        ]);
        listener.assert_fields(&both);
        listener.assert_fields(&[
            ("cotp.type", "0x0d 0x02 0x0c"),
            ("cotp.destref", &[&*ours; 3].join(" ")),
        ]);
    });
}

#[test]
fn tshark_reads_a_refusal() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--tsap 01");
        let call = || drop(site.connect_command("--tsap 02").start().fails(1));
        let [client, listener] = capture(site, 1, call);
        listener.assert_fields(&[
            ("cotp.type", "0x08"),
            // Nothing is attached to that TSAP.
            ("cotp.cause", "2"),
            ("cotp.destref", &client.of("cotp.srcref")),
        ]);
    });
}
