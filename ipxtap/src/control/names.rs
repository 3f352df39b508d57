//! Resolves host names: the node's own name, the entries of the configuration file's `[hosts]`, and
//! the names that other nodes advertise by SAP, IPX's Service Advertising Protocol.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;

use ipxcontrol::{Answer, Failure, Reply};
use ipxstack::address::{Host, IpxAddress};
use ipxstack::wire::sap::HOST_TYPE;
use ipxstack::{Instant, NAME_WAIT, Stack};

use crate::context::answer::send_answer;

/// The most look-ups that may wait for SAP. Each holds a descriptor, on which to send its answer.
pub(super) const MAX_WAITING: usize = 256;

/// Names are cut to this length, which no valid name or address reaches. Error messages quote the
/// name, and must stay short.
const MAX_NAME_LEN: usize = 64;

struct Lookup {
    name: String,
    reply_to: OwnedFd,
    until: Instant,
}

pub(crate) struct Names {
    /// The node's `--name`.
    pub own_name: Option<String>,
    /// The entries of `[hosts]`, by lower-case name.
    pub hosts: BTreeMap<String, IpxAddress>,
    waiting: Vec<Lookup>,
}

impl Names {
    pub fn new(own_name: Option<String>, hosts: BTreeMap<String, IpxAddress>) -> Self {
        Self {
            own_name,
            hosts,
            waiting: Vec::new(),
        }
    }

    /// Resolves the names that need no SAP query and that SAP cannot override. They are the entries
    /// of `[hosts]`, the node's own name, the name `ipx` (which, like `localhost`, means this
    /// node), and literal addresses.
    pub fn resolve_locally(&self, name: &str, own_address: Option<IpxAddress>) -> Option<Host> {
        let mut own_names = [Some("ipx"), self.own_name.as_deref()]
            .into_iter()
            .flatten();
        let own = own_address.filter(|_| own_names.any(|own| own.eq_ignore_ascii_case(name)));
        let listed = self.hosts.get(&name.to_ascii_lowercase()).copied();
        listed.or(own).or_else(|| name.parse().ok()).map(Host::Ipx)
    }

    /// Answers at once if the name is known or is a malformed address, or if too many look-ups are
    /// waiting. Otherwise [`Names::serve`] answers, when SAP finds the name or the wait times out.
    pub fn look_up(&mut self, now: Instant, stack: &Stack, name: &str, reply_to: OwnedFd) {
        let name: String = name.chars().take(MAX_NAME_LEN).collect();
        let answer = self.answer(stack, &name);
        if answer.is_ok() || is_meant_as_address(&name) {
            return send_answer(reply_to, &answer);
        }
        if self.waiting.len() == MAX_WAITING {
            let failure = Failure::new(
                libc::EAGAIN,
                "too many names are being looked up: try again",
            );
            return send_answer(reply_to, &Err(failure));
        }
        self.waiting.push(Lookup {
            name,
            reply_to,
            until: now + NAME_WAIT,
        });
    }

    /// Answers the look-ups that have succeeded or timed out. If others remain, schedules a SAP
    /// query for all host names. The stack limits the rate of those queries.
    pub fn serve(&mut self, now: Instant, stack: &mut Stack) {
        for lookup in std::mem::take(&mut self.waiting) {
            if now < lookup.until && self.find(stack, &lookup.name).is_none() {
                stack.ask_for_hosts(now);
                self.waiting.push(lookup);
            } else {
                send_answer(&lookup.reply_to, &self.answer(stack, &lookup.name));
            }
        }
    }

    /// When the next look-up times out. All wait equally long, so that is the oldest one.
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.first().map(|lookup| lookup.until)
    }

    /// The reverse look-up: a name that resolves to `address`. It prefers an entry of `[hosts]`,
    /// then the node's own name, an advertised host name, and any other service's name. An
    /// advertised name that a look-up would resolve to another node does not count.
    pub fn name_of(&self, stack: &Stack, address: IpxAddress) -> Option<String> {
        let listed = self.hosts.iter().filter(|&(_, &to)| to == address);
        let mut advertised: Vec<_> = (stack.services(None).map(|(service, _)| service))
            .filter(|service| service.address == address)
            .collect();
        advertised.sort_by_key(|service| service.service_type != HOST_TYPE);
        (listed.map(|(name, _)| name.clone()))
            .chain(self.own_name.clone())
            .chain(advertised.iter().map(|service| service.name.to_string()))
            .find(|name| self.find(stack, name) == Some(address.into()))
    }

    fn find(&self, stack: &Stack, name: &str) -> Option<Host> {
        (self.resolve_locally(name, stack.address())).or_else(|| stack.resolve(name).map(Host::Ipx))
    }

    fn answer(&self, stack: &Stack, name: &str) -> Answer {
        if let Some(host) = self.find(stack, name) {
            let is_local = stack.is_local(host);
            return Ok(Reply::Host { host, is_local });
        }
        let reason = match name.parse::<IpxAddress>() {
            Err(error) if is_meant_as_address(name) => error.to_string(),
            _ => format!(
                "no IPX node is known as {name:?}: see `ipx services`, or give its address, such as 0000002a.020000000001"
            ),
        };
        Err(Failure::new(libc::ENOENT, reason))
    }
}

/// Whether `name` contains a character that occurs in IPX addresses but not in host names.
fn is_meant_as_address(name: &str) -> bool {
    name.contains(['.', ':'])
}
