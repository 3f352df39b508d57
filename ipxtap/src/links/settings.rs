//! Parses the settings of one link, from `--link KIND:TARGET[,KEY=VALUE...]` or a `[[link]]` table.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use ipxstack::address::{NetworkNumber, Node};

use super::impairment::{self, ImpairmentSettings};
use super::local::{self, LocalConfig};
use super::{DriverConfig, Kind, SettingError, Spec, dosbox, wan};
use crate::device::Cable;
use crate::parse::{normalize, unknown};

const COMMON_KEYS: &str = "\
Keys that several kinds take:
  network=HEX
    The IPX network number [default: 0 until learned by RIP]
  node=HEX
    The node and MAC address [default: stable across restarts]
  mtu=N
    From 576 up to the device's MTU [default: the device's].
    A device that the daemon creates is made large enough.
    DOSBox links take up to 1424 [default: 1424], and
    WAN links up to 1600 [default: 1500]
  ipv4=ADDRESS/PREFIX
    Also runs the stack's own IPv4 on the link
  frame=NAME
    ethernet-ii, 802.3, 802.2, snap or auto [default: auto]";

/// Every kind of link. Add a new kind here.
fn kinds() -> impl Iterator<Item = &'static Kind> {
    [local::KINDS, dosbox::KINDS, wan::KINDS]
        .into_iter()
        .flatten()
}

/// The long help text of `--link`.
pub(crate) fn help() -> String {
    let kinds: String = kinds()
        .map(|kind| format!("  {}\n", kind.help.replace('\n', "\n    ")))
        .collect();
    let keys = [COMMON_KEYS, impairment::HELP].join("\n\n");
    format!("A link; repeat the flag for more\n\nKinds:\n{kinds}\n{keys}")
}

/// The settings of one link.
#[derive(Debug, Clone)]
pub struct LinkSettings {
    pub(crate) kind: &'static str,
    /// The text after `KIND:`, such as a device name or a server's address.
    pub(crate) target: String,
    /// The file and line that define the link, unless it came from a flag.
    origin: Option<String>,
    pub(crate) config: Arc<dyn DriverConfig>,
    /// The keys that simulate a faulty network, such as `loss=` and `delay=`.
    pub(super) impairments: ImpairmentSettings,
}

impl LinkSettings {
    /// A link to another node in this process.
    pub fn cable(end: Cable, network: NetworkNumber, node: Node) -> Self {
        Self {
            kind: "cable",
            target: "in-process".into(),
            origin: None,
            config: Arc::new(LocalConfig::cable(end, network, node)),
            impairments: ImpairmentSettings::default(),
        }
    }

    pub(crate) fn new(
        kind: &str,
        target: &str,
        keys: &[(&str, &str)],
    ) -> Result<Self, SettingError> {
        let kind = kinds()
            .find(|it| it.name == normalize(kind))
            .ok_or_else(|| {
                let names: Vec<_> = kinds().map(|kind| kind.name).collect();
                SettingError::in_key("kind", unknown("kind of link", kind, &names))
            })?;
        let mut spec = Spec {
            target: target.trim().into(),
            keys: Vec::new(),
        };
        let known = [kind.keys, impairment::KEYS].concat();
        for &(written, value) in keys {
            let key = normalize(written);
            if !known.contains(&key.as_str()) {
                return Err(SettingError::in_key(
                    &key,
                    unknown("key", written.trim(), &known),
                ));
            }
            spec.keys.push((key, value.trim().into()));
        }
        Ok(Self {
            kind: kind.name,
            origin: None,
            config: (kind.parse)(&spec)?.into(),
            impairments: ImpairmentSettings::parse(&spec)?,
            target: spec.target,
        })
    }

    pub(crate) fn with_origin(self, location: String) -> Self {
        Self {
            origin: Some(location),
            ..self
        }
    }

    /// Prefixes `error` with the file and line that define this link.
    pub(crate) fn with_origin_context(&self, error: anyhow::Error) -> anyhow::Error {
        match &self.origin {
            Some(origin) => error.context(origin.clone()),
            None => error,
        }
    }

    /// Does the one step of opening the link that may block: looks up the host name on which it
    /// listens. If the same link is already among the `running` ones, this reuses its addresses
    /// instead.
    pub(crate) fn resolve_listen_address(&mut self, running: &[Self]) {
        if let Some(same) = (running.iter()).find(|it| self.differs_only_in_impairments(it)) {
            self.config = same.config.clone();
        } else if let Some(address) = self.config.listen_address() {
            // `address` stores the result. Opening the link later uses it, or reports its error.
            let _ = address.resolve();
        }
    }

    /// Whether `other` is the same as these settings, apart from keys such as `loss=` and `delay=`.
    /// A running link can then switch to `other` without being reopened.
    pub(super) fn differs_only_in_impairments(&self, other: &Self) -> bool {
        // Compare the parsed values, through their `Debug` output, so that respelling a value does
        // not make a reload reopen the link.
        let debug_text = |link: &Self| format!("{:?}", link.config);
        (self.kind, &self.target) == (other.kind, &other.target)
            && debug_text(self) == debug_text(other)
    }
}

impl PartialEq for LinkSettings {
    fn eq(&self, other: &Self) -> bool {
        self.differs_only_in_impairments(other) && self.impairments == other.impairments
    }
}

impl fmt::Display for LinkSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.kind, self.target)
    }
}

impl FromStr for LinkSettings {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let (kind, target) = (parts.next().and_then(|first| first.split_once(':')))
            .ok_or("a link starts with KIND:TARGET, such as tap:tap0")?;
        let keys = parts.filter(|part| !part.is_empty()).map(|part| {
            (part.split_once('=')).ok_or_else(|| {
                format!("{part:?} has no value: write KEY=VALUE, such as network=2a")
            })
        });
        Self::new(kind, target, &keys.collect::<Result<Vec<_>, _>>()?).map_err(|error| error.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_as_people_write_them() {
        let text = "TAP:tap0, Network=0x2A, node=02:00:00:00:00:01, mtu=576, frame=Ethernet_II,";
        let link: LinkSettings = text.parse().unwrap();
        let clean = "tap:tap0,network=2a,node=020000000001,mtu=576,frame=ethernet-ii";
        assert_eq!(link, clean.parse().unwrap());
        assert_ne!(link, clean.replace("576", "577").parse().unwrap());
        assert_eq!(link.to_string(), "tap:tap0");
        assert_eq!(link.config.network(), Some(NetworkNumber(0x2a)));
    }

    /// The limit of 64 leaves room for the manual page's indentation.
    #[test]
    fn the_help_fits_a_manual_page_of_80_columns() {
        assert_eq!(help().lines().find(|line| line.len() > 64), None);
    }

    #[test]
    fn each_error_says_how_to_fix_it() {
        for (text, remedy) in [
            ("tap0", "KIND:TARGET"),
            ("tpa:tap0", "did you mean \"tap\""),
            ("slip:tap0", "one of ether, tap, tun"),
            ("ｔａｐ:tap0", "one of ether, tap, tun"),
            ("tap:", "1 to 15 characters"),
            ("tap:sixteen-letters-", "1 to 15 characters"),
            ("tap:tap0,netwrok=2a", "did you mean \"network\""),
            ("tap:tap0,network", "KEY=VALUE"),
            ("tap:tap0,network=2g", "hex digits"),
            ("tap:tap0,network=ffffffff", "reserved"),
            ("tap:tap0,network=1,network=2", "twice"),
            ("tap:tap0,node=ffffffffffff", "first byte is even"),
            ("tap:tap0,mtu=575", "from 576"),
            ("tap:tap0,ipv4=192.0.2.1", "192.0.2.1/24"),
            ("tap:tap0,ipv4=192.0.2.0/24", "192.0.2.1/24"),
            ("tap:tap0,frame=token-ring", "one of ethernet-ii, 802.3"),
            ("tap:tap0,frame=snap,mtu=1493", "576 to 1492"),
            ("tun:tun0", "add ipv4="),
            ("tun:tun0,network=2a", "one of mtu, ipv4"),
        ] {
            let error = text.parse::<LinkSettings>().unwrap_err();
            assert!(error.contains(remedy), "{text}: {error}");
        }
    }
}
