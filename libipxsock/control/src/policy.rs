//! What `ipx run` asks of the library, passed in the environment.

use std::fmt;

use crate::InheritedFd;

/// The flags of `ipx run`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Policy {
    /// The program gets IPX and loopback, and nothing else.
    pub only_ipx: bool,
    /// Where socket calls are logged: the standard error of `ipx run`. The program's own standard
    /// error will not do, because some servers redirect it to a client.
    pub trace: Option<InheritedFd>,
    /// The ports that the node's peers may reach. If there are none, they may reach all.
    pub published: Vec<u16>,
}

impl Policy {
    /// The environment variable that holds the policy, as words and port numbers.
    pub const VARIABLE: &str = "IPX_POLICY";

    /// Reads the variable's text.
    pub fn parse(text: &str) -> Self {
        let words = || text.split_whitespace();
        Self {
            only_ipx: words().any(|word| word == "only-ipx"),
            trace: words().find_map(|word| word.strip_prefix("trace=")?.parse().ok()),
            published: words().filter_map(|word| word.parse().ok()).collect(),
        }
    }

    /// Whether the node's peers may open connections or send unsolicited datagrams to `port`.
    pub fn publishes(&self, port: u16) -> bool {
        self.published.is_empty() || self.published.contains(&port)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.only_ipx { "only-ipx " } else { "" })?;
        if let Some(trace) = self.trace {
            write!(f, "trace={trace} ")?;
        }
        self.published
            .iter()
            .try_for_each(|port| write!(f, "{port} "))
    }
}
