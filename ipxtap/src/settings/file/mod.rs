//! Interprets the keys of the `--config` file. It has one key for each flag except `--config`, and
//! also the `[[service]]`, `[hosts]` and `[stand-ins]` tables. A *stand-in* is an IP address that
//! represents an IPX node to programs that know only IP.

mod service;

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use ipxstack::address::{IpxAddress, strip_ipx_suffix};

use super::Settings;
use super::document::{Document, Entry, entries, reject_duplicate_keys};
use crate::links::LinkSettings;
use crate::parse::{self, normalize, unknown};
use crate::state::StandIns;

const KEYS: [&str; 17] = [
    "name",
    "control",
    "state",
    "group",
    "path-mtu",
    "short-rtt-clamp",
    "tcp-memory",
    "internal-network",
    "wan-pool",
    "stand-in-pool",
    "gateway",
    "publish",
    "pcap",
    "link",
    "service",
    "hosts",
    "stand-ins",
];

impl Settings {
    /// Merges the file into these settings, which come from the flags. Where both give a value, the
    /// flag wins. Links are combined, but a `--link` replaces any link in the file that has the
    /// same `KIND:TARGET`.
    pub(super) fn merge_file(mut self, document: &Document) -> anyhow::Result<Self> {
        let (table, mut file) = (document.parse()?, Self::default());
        let mut stand_ins = Vec::new();
        reject_duplicate_keys(document, &entries(&table))?;
        for entry in entries(&table) {
            match &*normalize(&entry.key) {
                "stand-ins" => stand_ins = document.table(&entry)?,
                _ => file.set(document, &entry)?,
            }
        }
        // A link's `to_string` is its `KIND:TARGET`, without its options.
        file.links.retain(|link| {
            !self
                .links
                .iter()
                .any(|flag| flag.to_string() == link.to_string())
        });
        file.links.append(&mut self.links);
        let mut merged = Self {
            links: file.links,
            config: self.config,
            name: self.name.or(file.name),
            control: self.control.or(file.control),
            state: self.state.or(file.state),
            group: self.group.or(file.group),
            path_mtu: self.path_mtu.or(file.path_mtu),
            tcp_memory: self.tcp_memory.or(file.tcp_memory),
            short_rtt_clamp: self.short_rtt_clamp.or(file.short_rtt_clamp),
            internal_network: self.internal_network.or(file.internal_network),
            wan_pool: self.wan_pool.or(file.wan_pool),
            stand_in_pool: self.stand_in_pool.or(file.stand_in_pool),
            gateway: self.gateway.or(file.gateway),
            publish: Some(self.publish)
                .filter(|ports| !ports.is_empty())
                .unwrap_or(file.publish),
            pcap: self.pcap.or(file.pcap),
            services: file.services,
            hosts: file.hosts,
            stand_ins: file.stand_ins,
        };
        // Add the stand-ins last, because they depend on the merged pool and on `[hosts]`.
        for entry in stand_ins.into_iter().flat_map(Entry::flatten_dotted_keys) {
            let node = document.text(&entry)?;
            merged
                .add_stand_in(&entry.key, &node)
                .map_err(|text| document.error(entry.offset, text))?;
        }
        Ok(merged)
    }

    /// The control socket that the configuration file at `path` names, if it names one. The file's
    /// other keys are not checked.
    pub fn control_in(path: &Path) -> anyhow::Result<Option<PathBuf>> {
        let (document, mut file) = (Document::read(path)?, Self::default());
        for entry in entries(&document.parse()?) {
            if normalize(&entry.key) == "control" {
                file.set(&document, &entry)?;
            }
        }
        Ok(file.control)
    }

    /// Applies one top-level entry of the file.
    fn set(&mut self, document: &Document, entry: &Entry) -> anyhow::Result<()> {
        let path = |text: &str| match text {
            "" => Err("give a path".to_owned()),
            _ => Ok(document.resolve_path(text)),
        };
        match &*normalize(&entry.key) {
            "name" => self.name = Some(document.value(entry, parse::name)?),
            "control" => self.control = Some(document.value(entry, path)?),
            "state" => self.state = Some(document.value(entry, path)?),
            "group" => self.group = Some(document.value(entry, parse::group)?),
            "path-mtu" => self.path_mtu = Some(document.value(entry, parse::mtu)?),
            "tcp-memory" => self.tcp_memory = Some(document.value(entry, parse::memory)?),
            "short-rtt-clamp" => {
                self.short_rtt_clamp = Some(document.value(entry, parse::yes_or_no)?)
            }
            "internal-network" => {
                self.internal_network = Some(document.value(entry, parse::nonzero_network)?)
            }
            "wan-pool" => self.wan_pool = Some(document.value(entry, parse::network_range)?),
            "stand-in-pool" => self.stand_in_pool = Some(document.value(entry, parse::pool)?),
            "gateway" => self.gateway = Some(document.value(entry, parse::device)?),
            "pcap" => self.pcap = Some(document.value(entry, path)?),
            "publish" => {
                for item in entry.items() {
                    self.publish.push(document.value(&item, parse::port)?);
                }
            }
            "link" => {
                for item in entry.items() {
                    self.links.push(link(document, &item)?);
                }
            }
            "service" => self.services = service::parse_all(document, entry)?,
            "hosts" => {
                for host in document
                    .table(entry)?
                    .into_iter()
                    .flat_map(Entry::flatten_dotted_keys)
                {
                    let address = document.text(&host)?;
                    self.add_host(&host.key, &address)
                        .map_err(|text| document.error(host.offset, text))?;
                }
            }
            _ => return Err(document.error(entry.offset, unknown("setting", &entry.key, &KEYS))),
        }
        Ok(())
    }

    fn add_host(&mut self, name: &str, address: &str) -> Result<(), String> {
        let bare = parse::name(without_suffix(name)).map_err(|text| format!("{name:?}: {text}"))?;
        let address = without_suffix(address)
            .parse::<IpxAddress>()
            .map_err(|error| error.to_string())?;
        match self.hosts.insert(bare.to_ascii_lowercase(), address) {
            Some(_) => Err(format!("{name} is given twice: keep one")),
            None => Ok(()),
        }
    }

    /// Adds an entry of `[stand-ins]`, which permanently assigns the IPv4 address `stand_in` to
    /// `node`. `node` is an IPX address or a name from `[hosts]`.
    fn add_stand_in(&mut self, stand_in: &str, node: &str) -> Result<(), String> {
        let pool = self.stand_in_pool();
        let is_usable = |&address: &Ipv4Addr| StandIns::may_lease(pool, address);
        let stand_in = stand_in.parse().ok().filter(is_usable).ok_or_else(|| {
            format!("{stand_in:?} cannot be a stand-in: give an address inside {pool} that ends in neither .0 nor .255")
        })?;
        let node = without_suffix(node);
        let address = match self.hosts.get(&node.to_ascii_lowercase()) {
            Some(&address) => address,
            None => (node.parse()).map_err(|error| format!("{error}, or a name from [hosts]"))?,
        };
        let clash = self
            .stand_ins
            .iter()
            .find(|&(&ip, &to)| ip == stand_in || to == address);
        if let Some((ip, to)) = clash {
            return Err(format!("{ip} stands for {to} already: keep one"));
        }
        self.stand_ins.insert(stand_in, address);
        Ok(())
    }
}

/// `name` without `.ipx`.
fn without_suffix(name: &str) -> &str {
    strip_ipx_suffix(name).unwrap_or(name)
}

/// Parses a `[[link]]` table, or a string in the syntax of `--link`.
fn link(document: &Document, table: &Entry) -> anyhow::Result<LinkSettings> {
    if table.value.get_ref().is_str() {
        let link: LinkSettings = document.value(table, str::parse)?;
        return Ok(link.with_origin(document.location(table.offset)));
    }
    let entries = document.table(table)?;
    let offset_of_key = |key: &str| {
        let entry = entries.iter().find(|entry| normalize(&entry.key) == key);
        entry.map_or(table.offset, |entry| entry.offset)
    };
    let (mut kind, mut target, mut keys) = (None, None, Vec::new());
    reject_duplicate_keys(document, &entries)?;
    for entry in &entries {
        match &*normalize(&entry.key) {
            "kind" => kind = Some(document.text(entry)?),
            "target" => target = Some(document.text(entry)?),
            _ if entry.items().is_empty() => {
                return Err(document.error(
                    entry.offset,
                    format!("{} is empty: give a value, or leave it out", entry.key),
                ));
            }
            _ => {
                for item in entry.items() {
                    keys.push((&*entry.key, document.text(&item)?));
                }
            }
        }
    }
    let (Some(kind), Some(target)) = (&kind, &target) else {
        let missing = if kind.is_none() { "kind" } else { "target" };
        let is_typo = |entry: &&Entry| parse::nearest(&entry.key, [missing].into_iter()).is_some();
        return Err(match entries.iter().find(is_typo) {
            Some(typo) => document.error(typo.offset, unknown("key", &typo.key, &[missing])),
            None => document.error(
                table.offset,
                format!("this link has no {missing}: give both, such as kind = \"tap\" and target = \"tap0\""),
            ),
        });
    };
    let keys: Vec<_> = keys.iter().map(|(key, value)| (*key, &**value)).collect();
    let link = LinkSettings::new(kind, target, &keys).map_err(|error| {
        let key = error.key.unwrap_or_default();
        let hint = match KEYS.contains(&&*key) {
            true => format!("; the node's own {key} goes above the first table"),
            false => String::new(),
        };
        document.error(offset_of_key(&key), error.text + &hint)
    })?;
    Ok(link.with_origin(document.location(offset_of_key("target"))))
}

#[cfg(test)]
mod tests;
