//! Bridge ports other than daemons: a TAP device for the test itself, and a Linux host.

use tun_tap::{Iface, Mode};

use crate::{Lan, Namespace, Run};

impl Lan {
    /// Adds a TAP device to the bridge, through which the test sends and receives raw frames.
    pub fn add_tap(&self) -> Iface {
        self.add_tap_on("br0")
    }

    pub(crate) fn add_tap_on(&self, bridge: &str) -> Iface {
        let open = || Iface::without_packet_info("wire%d", Mode::Tap).unwrap();
        let tap = self.host.enter(open);
        let script = format!(
            "ip link set {} master {bridge} txqueuelen 10000 up",
            tap.name()
        );
        self.host.shell(&script).succeeds();
        tap
    }

    /// Adds an ordinary Linux host with `address`, such as `10.0.0.1/24`. Its `eth0` is the peer of
    /// the bridge port `vethN`.
    pub fn linux_host(&self, number: u8, address: &str) -> Namespace {
        let linux = Namespace::default();
        let plug = format!(
            "ip link add veth{number} up master br0 type veth peer name eth0 netns {}",
            linux.path()
        );
        self.host.shell(&plug).succeeds();
        let configure = format!("ip address add {address} dev eth0; ip link set eth0 up");
        linux.shell(&configure).succeeds();
        linux
    }
}

impl Namespace {
    /// Turns off the offloads of `device`, so that the kernel does its segmentation and checksums
    /// in software, as our stack must.
    pub fn switch_offloads_off(&self, device: &str) {
        let script = format!(
            "ethtool -K {device} rx off tx off sg off tso off gso off gro off >/dev/null
             ethtool -k {device}"
        );
        let features = self.shell(&script).succeeds();
        for feature in [
            "tx-checksumming",
            "tcp-segmentation-offload",
            "generic-segmentation-offload",
            "generic-receive-offload",
        ] {
            assert!(features.contains(&format!("{feature}: off")), "{features}");
        }
    }
}
