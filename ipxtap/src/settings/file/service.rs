//! Interprets the configuration file's `[[service]]` tables: the services that the node advertises
//! by SAP, IPX's Service Advertising Protocol. Each has a name, a numeric type, and a socket
//! number, which is IPX's equivalent of a port.

use ipxstack::StaticService;
use ipxstack::address::parse_hex_u16;
use ipxstack::wire::sap::{ALL_TYPES, Name};

use crate::parse::{self, normalize, unknown};
use crate::settings::document::{Document, Entry, reject_duplicate_keys};

const KEYS: [&str; 3] = ["name", "type", "socket"];

const EXAMPLE: &str = r#"name = "FILES", type = "0004" and socket = "0451""#;

/// Parses the value of the top-level key `service`.
pub(super) fn parse_all(document: &Document, entry: &Entry) -> anyhow::Result<Vec<StaticService>> {
    let mut services: Vec<StaticService> = Vec::new();
    for table in entry.items() {
        let service = parse_one(document, &table)?;
        let identity = |it: &StaticService| (it.name.uppercase(), it.service_type);
        if services.iter().any(|it| identity(it) == identity(&service)) {
            let (name, kind) = (service.name, service.service_type);
            let text = format!("the service {name} of type {kind:04x} is given twice: keep one");
            return Err(document.error(table.offset, text));
        }
        services.push(service);
    }
    Ok(services)
}

fn parse_one(document: &Document, table: &Entry) -> anyhow::Result<StaticService> {
    let entries = document.table(table)?;
    reject_duplicate_keys(document, &entries)?;
    if let Some(other) = (entries.iter()).find(|entry| !KEYS.contains(&&*normalize(&entry.key))) {
        return Err(document.error(other.offset, unknown("key", &other.key, &KEYS)));
    }
    let get = |key: &str| {
        let entry = entries.iter().find(|entry| normalize(&entry.key) == key);
        entry.ok_or_else(|| {
            let text = format!("this service has no {key}: give all three, such as {EXAMPLE}");
            document.error(table.offset, text)
        })
    };
    Ok(StaticService {
        name: document.value(get("name")?, name)?,
        service_type: document.value(get("type")?, service_type)?,
        socket: document.value(get("socket")?, hex_number)?,
    })
}

/// Unlike a host name, a service's name may have spaces and punctuation, as printers' names do.
fn name(text: &str) -> Result<Name, String> {
    let max = parse::MAX_NAME;
    match (1..=max).contains(&text.len()) && text.bytes().all(|it| (b' '..=b'~').contains(&it)) {
        true => Ok(Name::new(text.as_bytes())),
        false => Err(format!(
            "{text:?} is not valid: give 1 to {max} printable ASCII characters"
        )),
    }
}

fn service_type(text: &str) -> Result<u16, String> {
    match hex_number(text)? {
        ALL_TYPES => Err("ffff means \"any type\" in a query: give another".into()),
        service_type => Ok(service_type),
    }
}

fn hex_number(text: &str) -> Result<u16, String> {
    (parse_hex_u16(text).filter(|&number| number != 0))
        .ok_or_else(|| format!("{text:?} is not valid: give a hex number from 1 to ffff"))
}
