//! Renders a node's status in Prometheus's text exposition format.

use std::collections::BTreeMap;

use ipxcontrol::Status;

type Labels<'a> = [(&'a str, &'a str)];

/// The text of each metric, by name. The format requires a metric's samples to be together.
#[derive(Default)]
struct Metrics(BTreeMap<String, String>);

pub fn render(status: &Status) -> String {
    let mut metrics = Metrics::default();
    let identity = [
        ("address", status.address.as_deref().unwrap_or_default()),
        ("name", status.name.as_deref().unwrap_or_default()),
    ];
    metrics.add("node_info", "The node's address and name.", &identity, 1);
    metrics.add_counters("", &[], &status.counters);

    let mut seen = BTreeMap::<String, u32>::new();
    for link in &status.links {
        let name = format!("{}:{}", link.kind, link.target);
        // Links may share a name, as the X.25 or Frame Relay circuits of one `--link` do, but
        // labels must be unique. So the label `index` numbers the links of each name, from 0.
        let index = seen.entry(name.clone()).and_modify(|it| *it += 1);
        let index = index.or_default().to_string();
        let labels = [("link", &*name), ("index", &*index)];
        let is_up = u64::from(link.state == "up");
        metrics.add("link_up", "Whether the link is up.", &labels, is_up);
        let mtu = link.mtu.into();
        metrics.add("link_mtu_bytes", "The link's MTU.", &labels, mtu);
        metrics.add_counters("link_", &labels, &link.counters);
    }
    metrics.0.into_values().collect()
}

impl Metrics {
    /// Adds counters that are named as in SNMP's MIBs, such as `tcpInErrs`. A name that contains
    /// "Curr" or ends in "QLen" is a gauge.
    fn add_counters(&mut self, prefix: &str, labels: &Labels, counters: &BTreeMap<String, u64>) {
        for (mib_name, &value) in counters {
            let is_gauge = mib_name.contains("Curr") || mib_name.ends_with("QLen");
            let suffix = if is_gauge { "" } else { "_total" };
            let name = format!("{prefix}{}{suffix}", snake_case(mib_name));
            self.add(&name, &format!("{mib_name} in ipx status."), labels, value);
        }
    }

    /// Adds a sample. By Prometheus's convention, the suffix `_total` marks a counter.
    fn add(&mut self, name: &str, help: &str, labels: &Labels, value: u64) {
        let name = format!("ipxtap_{name}");
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let labels = labels.iter().map(|(key, value)| {
            let escaped = value.replace('\\', r"\\").replace('"', r#"\""#);
            format!("{key}=\"{}\"", escaped.replace('\n', r"\n"))
        });
        let sample = match Vec::from_iter(labels).join(",") {
            labels if labels.is_empty() => format!("{name} {value}\n"),
            labels => format!("{name}{{{labels}}} {value}\n"),
        };
        let header = |name: &String| format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        (self.0.entry(name).or_insert_with_key(header)).push_str(&sample);
    }
}

/// Converts a name such as `ipxfReasmOKs` to `ipxf_reasm_oks`.
fn snake_case(name: &str) -> String {
    let (mut words, mut was_upper) = (String::new(), true);
    for letter in name.chars() {
        if letter.is_ascii_uppercase() && !was_upper {
            words.push('_');
        }
        was_upper = letter.is_ascii_uppercase();
        words.push(letter.to_ascii_lowercase());
    }
    words
}
