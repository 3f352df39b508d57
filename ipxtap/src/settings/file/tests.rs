//! Tests of the configuration file: the spellings that it accepts, and the errors that it reports.

use std::path::Path;

use clap::Parser;

use super::*;

const CLEAN: &str = r#"name = "alpha"
path-mtu = 1500
[[link]]
kind = "tap"
target = "tap0"
frame = "802.2"
mtu = 1400
network = "2a"
[hosts]
beta = "2a.020000000002"
[stand-ins]
"198.18.0.2" = "2a.020000000002"
"#;

fn read_with_flags(flags: &[&str], bytes: impl AsRef<[u8]>) -> anyhow::Result<Settings> {
    let flags = Settings::parse_from([&["ipxtap", "--config", "x"], flags].concat());
    let document = Document::new(Path::new("/etc/node.toml"), bytes.as_ref());
    flags.merge_file(&document)?.validate()
}

fn read(bytes: impl AsRef<[u8]>) -> anyhow::Result<Settings> {
    read_with_flags(&[], bytes)
}

#[test]
fn a_file_as_people_write_it_means_what_a_clean_one_does() {
    let untidy = "\u{feff}\r\n  Name = ' alpha '  # \u{e9}\r\n\r\npath_mtu = \"1500\"\r\n\r\n\
                  [Link]\r\nNetwork = \"0x0000002A\"\r\nMTU = 1_400\r\nkind = \"TAP\"\r\n\
                  target = \"tap0\"\r\nframe = \"Ethernet_802.2\"\r\n\
                  [hosts]\r\nBETA.ipx = \"2A:02-00-00-00-00-02\"\r\n\
                  [stand_ins]\r\n198.18.0.2 = \"Beta\"";
    let utf16: Vec<_> = untidy.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = read(CLEAN).unwrap();
    assert_eq!(
        (clean.path_mtu(), clean.links.len(), clean.stand_ins.len()),
        (1500, 1, 1)
    );
    assert_eq!(read(untidy).unwrap(), clean);
    assert_eq!(read(&utf16).unwrap(), clean);
    assert_eq!(read([&utf16[..], b"\n"].concat()).unwrap(), clean);
    let big_endian: Vec<_> = untidy.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(read(big_endian).unwrap(), clean);
    let latin1_comment = [b"# caf\xe9\n", CLEAN.as_bytes()].concat();
    assert_eq!(read(latin1_comment).unwrap(), clean);
    assert_eq!(read(CLEAN.replace("\"802.2\"", "802.2")).unwrap(), clean);
    assert_ne!(read(CLEAN.replace("802.2", "802.3")).unwrap(), clean);
}

/// Each case replaces the text `right` in `CLEAN` with `wrong`. It then has the line number that
/// the error must give, and a part of its message.
#[test]
fn each_error_gives_its_line_and_says_how_to_fix_it() {
    for (right, wrong, line, remedy) in [
        ("name =", "nmae =", 1, "did you mean \"name\""),
        ("\"alpha\"", "alpha", 1, "write name = \"alpha\""),
        ("\"alpha\"", "[\"alpha\"]", 1, "one value"),
        ("1500", "575", 2, "from 576 to 65535"),
        ("path-mtu = 1500", "NAME = \"b\"", 2, "twice"),
        ("path-mtu = 1500", "internal-network = 10", 2, "quotes"),
        (
            "path-mtu = 1500",
            "internal-network = \"0\"",
            2,
            "1 to fffffffd",
        ),
        ("[[link]]", "[[links]]", 3, "did you mean \"link\""),
        ("target = \"tap0\"", "", 3, "no target"),
        ("\"tap\"", "\"tpa\"", 4, "did you mean \"tap\""),
        ("target", "taget", 5, "did you mean \"target\""),
        ("802.2", "snpa", 6, "did you mean \"snap\""),
        ("802.2", "Ethernet_SNAB", 6, "did you mean \"snap\""),
        ("\"2a\"", "00000010", 8, "write network = \"00000010\""),
        ("mtu = 1400", "loss = 0.1\nloss = 0.1", 8, "duplicate key"),
        (
            "mtu = 1400",
            "network = 0\nnetwork = 0x2a",
            8,
            "duplicate key",
        ),
        ("mtu = 1400", "mut = []", 7, "is empty"),
        ("mtu = 1400", "Kind = 'tun'", 7, "twice"),
        ("\"alpha\"", "\"IPX\"", 1, "reserved for the local node"),
        ("1400", "100", 7, "from 576"),
        ("1400", "1498", 7, "576 to 1497"),
        ("mtu = 1400", "pcap = \"x\"", 7, "above the first table"),
        ("network", "netwrok", 8, "did you mean \"network\""),
        ("\"2a\"", "42", 8, "hex or decimal"),
        ("\"2a\"", "1e5", 8, "hex or decimal"),
        ("\"2a\"", "2a", 8, "write network = \"2a\""),
        ("\"2a\"", "\"2g\"", 8, "1 to 8 hex digits"),
        ("beta = \"2a.02", "beta = \"2a.", 10, "12 hex digits"),
        ("beta =", "\"be ta\" =", 10, "letters, digits"),
        ("198.18.0.2", "10.0.0.2", 12, "inside 198.18.0.0/15"),
    ] {
        let error = read(CLEAN.replacen(right, wrong, 1))
            .unwrap_err()
            .to_string();
        let location = format!("/etc/node.toml, line {line}: ");
        assert!(
            error.starts_with(&location) && error.contains(remedy),
            "{wrong}: {error}"
        );
    }
}

#[test]
fn one_interface_may_be_a_network_in_each_framing() {
    let text = "link = ['ether:e,frame=802.2,network=0', 'ether:e,frame=snap,network=0']";
    assert_eq!(read(text).unwrap().links.len(), 2);
}

#[test]
fn flags_override_the_file() {
    let flags = [
        "--name",
        "gamma",
        "--link",
        "tap:tap0,network=7",
        "--link",
        "tap:tap1",
    ];
    let settings = read_with_flags(&flags, CLEAN).unwrap();
    assert_eq!(
        (settings.name.as_deref(), settings.path_mtu()),
        (Some("gamma"), 1500)
    );
    let expected: [LinkSettings; 2] = [flags[3], flags[5]].map(|text| text.parse().unwrap());
    assert_eq!(settings.links, expected);
}

/// The clamp makes TCP connections with very short round trips share one congestion window.
#[test]
fn the_short_rtt_clamp_is_on_unless_the_file_or_a_flag_turns_it_off() {
    let is_on = |flags: &[&str], line: &str| {
        read_with_flags(flags, format!("{line}\n{CLEAN}"))
            .map(|settings| settings.tcp().short_rtt_clamp)
    };
    assert!(is_on(&[], "").unwrap());
    assert!(!is_on(&[], "short-rtt-clamp = false").unwrap());
    assert!(!is_on(&["--short-rtt-clamp", "no"], "").unwrap());
    assert!(is_on(&["--short-rtt-clamp", "yes"], "short-rtt-clamp = false").unwrap());
    let error = is_on(&[], "short-rtt-clamp = 256").unwrap_err();
    assert!(format!("{error:#}").contains("yes, no"), "{error:#}");
}

#[test]
fn a_relative_path_is_relative_to_the_files_directory() {
    let settings = read(format!("state = \"state\"\npcap = \"/tmp/x\"\n{CLEAN}")).unwrap();
    assert_eq!(settings.state.unwrap(), Path::new("/etc/state"));
    assert_eq!(settings.pcap.unwrap(), Path::new("/tmp/x"));
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    for (text, remedy) in [
        (String::new(), "no link"),
        (
            "link = ['ether:e', 'ether:e,frame=snap']".into(),
            "given twice",
        ),
        (
            format!("internal-network = \"2a\"\n{CLEAN}"),
            "internal network",
        ),
        (format!("publish = 22\n{CLEAN}"), "needs a gateway"),
        (
            format!("{CLEAN}[[link]]\nkind = 'tap'\ntarget = 'tap1'\nnetwork = '2A'"),
            "two links",
        ),
    ] {
        let error = format!("{:#}", read(text).unwrap_err());
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn the_example_is_valid_with_every_setting_uncommented() {
    let example = include_str!("../../../../docs/ipxtap.toml");
    assert_eq!(read(example).unwrap().links.len(), 1);
    // Uncomment the settings (`#key`), and keep the comments (`# text`).
    let whole = example
        .replace("\n#", "\n")
        .replace("\n ", "\n# ")
        .replacen('#', "##", 1);
    // The example names the group `ipx`, which this machine may not have.
    let settings = read(whole.replace("\"ipx\"", "\"root\"")).unwrap();
    assert_eq!((settings.links.len(), settings.stand_ins.len()), (3, 1));
}

const SERVICE: &str =
    "link = 'tap:tap0'\n[[service]]\nname = 'Print Room 2'\ntype = '030c'\nsocket = '400c'\n";

#[test]
fn a_service_has_hex_numbers_in_any_spelling_that_is_not_ambiguous() {
    let expected = ipxstack::StaticService {
        name: ipxstack::wire::sap::Name::new(b"Print Room 2"),
        service_type: 0x30c,
        socket: 0x400c,
    };
    for (right, other) in [
        ("", ""),
        ("'030c'", "0x030C"),
        ("'400c'", "' 0X400C '"),
        ("[[service]]\nname", "[Service]\nNAME"),
    ] {
        let settings = read(SERVICE.replacen(right, other, 1)).unwrap();
        assert_eq!(settings.services, [expected], "{other}");
    }
    let file_server = read(SERVICE.replace("'030c'", "4")).unwrap();
    assert_eq!(file_server.services[0].service_type, 4);
}

#[test]
fn each_error_in_a_service_gives_its_line_and_says_how_to_fix_it() {
    let twice = "'400c'\n[[service]]\nname = 'PRINT ROOM 2'\ntype = '30c'\nsocket = '1'";
    for (right, wrong, line, remedy) in [
        ("'400c'", "451", 5, "socket = \"451\""),
        ("'400c'", "0451", 5, "socket = \"0451\""),
        ("'400c'", "'10000'", 5, "from 1 to ffff"),
        ("'400c'", "'0'", 5, "from 1 to ffff"),
        ("'030c'", "'ffff'", 4, "any type"),
        ("socket", "soket", 5, "did you mean \"socket\""),
        ("type = '030c'", "", 2, "no type"),
        ("Room", "B\u{fc}ro", 3, "printable ASCII"),
        ("Room", &"x".repeat(40), 3, "1 to 47"),
        ("'400c'", twice, 6, "twice"),
    ] {
        let error = read(SERVICE.replacen(right, wrong, 1))
            .unwrap_err()
            .to_string();
        let location = format!("/etc/node.toml, line {line}: ");
        assert!(
            error.starts_with(&location) && error.contains(remedy),
            "{wrong}: {error}"
        );
    }
}
