//! What `ipx run` asks of the preload library that it loads into a program, passed in the
//! environment.

use std::fmt;

use crate::InheritedFd;

/// The flags of `ipx run` that the preload library applies.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Policy {
    /// Whether the program may use only IPX and loopback, and no other network.
    pub only_ipx: bool,
    /// Where socket calls are logged: the standard error of `ipx run`. The program's own standard
    /// error is unsuitable, because some servers redirect it to a client.
    pub trace: Option<InheritedFd>,
    /// The ports that IPX peers may reach (`--publish`). If the list is empty, they may reach every
    /// port.
    pub published: Vec<u16>,
}

impl Policy {
    /// The environment variable that holds the policy, as words and port numbers separated by
    /// spaces, such as `only-ipx 80 443`.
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

    /// Whether IPX peers may open connections or send unsolicited datagrams to `port`.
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
