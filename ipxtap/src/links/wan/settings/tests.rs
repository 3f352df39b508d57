//! Tests of valid and invalid settings for wide-area links.

use crate::LinkSettings;

fn parsed_settings(text: &str) -> String {
    format!("{:?}", text.parse::<LinkSettings>().unwrap().config)
}

/// Each case is a `--link`, and a part of the `Debug` output of its parsed settings.
#[test]
fn keys_reach_their_settings() {
    for (text, setting) in [
        ("xot:hub", "gateway: Some(\"hub:1998\")"),
        (
            "xot:hub,window=3/5",
            "window: 3 }, outbound: Limits { packet_size: 1024, window: 5",
        ),
        (
            "xot:hub,pvc=5",
            "flow: FlowControl { inbound: Limits { packet_size: 128, window: 2",
        ),
        ("xot:hub,pvc=5,remote-pvc=6", "channels: [5, 6]"),
        (
            "xot:hub,idle=never,hold=30s",
            "idle: None, holding_time: 30s",
        ),
        (
            "xot:hub,reverse-charging=request",
            "requests_reverse_charging: true, accepts_reverse_charging: false",
        ),
        (
            "xot-listen:::1,allow=1+2,allow=3",
            "[X121(\"1\"), X121(\"2\"), X121(\"3\")]",
        ),
        (
            "xot-listen:::1,switch=*@hub:7",
            "switched: [(X121(\"\"), \"hub:7\")]",
        ),
        (
            "xot:hub,ipv4=192.0.2.1/24,peer=2/ip=192.0.2.2/via=far/encapsulation=null",
            "hosts: [192.0.2.2/32], gateway: Some(\"far:1998\"), encapsulation: Some(Null)",
        ),
        (
            "ppp:/dev/ttyS0,speed=9600,rtscts=yes",
            "speed: 9600, has_rts_cts: true",
        ),
        ("ppp:tcp:hub:7,accm=a0000", "CharacterMap(655360)"),
        (
            "frame-relay:listen:127.0.0.1:7,dlci=100+200",
            "FrameRelay([100, 200])",
        ),
    ] {
        assert!(
            parsed_settings(text).contains(setting),
            "{text}: {}",
            parsed_settings(text)
        );
    }
}

/// Each case is a wrong `--link`, and a part of its error message.
#[test]
fn each_mistake_in_a_wan_link_gets_its_remedy() {
    for (text, remedy) in [
        ("xot:", "a name or an address"),
        ("xot:hub,local=12a", "1 to 15 digits"),
        ("xot:hub,remote=1234567890123456", "1 to 15 digits"),
        ("xot:hub,mtu=1601", "576 to 1600"),
        ("xot:hub,window=8", "add modulo=128"),
        ("xot:hub,packet-size=100", "power of two"),
        ("xot:hub,encapsulation=nul", "did you mean \"null\""),
        ("xot:hub,idle=soon", "or never"),
        ("xot:hub,allow=1", "use xot-listen:"),
        ("xot:hub,interface=Serial1", "add pvc="),
        ("xot:hub,ipx=no", "add ipv4= or switch="),
        ("xot:hub,peer=2/ip=192.0.2.2", "give ipv4="),
        ("xot:hub,peer=2,peer=2", "give it once"),
        ("xot:hub,peer=2/vai=far", "did you mean \"via\""),
        ("xot-listen:::1,switch=3", "PREFIX@HOST"),
        ("ppp:ttyS0", "/dev/ttyS0"),
        ("ppp:/dev/ttyS0,speed=600", "from 1200"),
        ("ppp:tcp:hub", "HOST:PORT"),
        ("ppp:tcp:hub:7,network=ffffffff", "give a lower number"),
        ("ppp:tcp:hub:7,peer-node=020000000002", "add network="),
        (
            "ppp:tcp:hub:7,network=7,node=020000000002,peer-node=020000000002",
            "give another",
        ),
        ("ppp:tcp:hub:7,rtscts=yes", "leave it out"),
        ("frame-relay:/dev/ttyS0,dlci=0", "16 to 1007"),
        ("frame-relay:/dev/ttyS0,dlci=20,dlci=20", "keep one"),
    ] {
        let error = text.parse::<LinkSettings>().unwrap_err();
        assert!(error.contains(remedy), "{text}: {error}");
    }
}
