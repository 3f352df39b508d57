//! [`Check`]: one requirement, and the script that tests it.

use super::peer::Peer;
use super::wire::Step;

pub struct Check {
    /// A stable name, for `--only` and for reports.
    pub name: &'static str,
    pub rule: Rule,
    /// The names of earlier checks. This one runs only if they have passed.
    pub needs: &'static [&'static str],
    pub script: fn(&mut Peer) -> Step,
}

/// A requirement of a standard.
pub struct Rule {
    pub level: Level,
    /// The standard and its section.
    pub source: &'static str,
    /// What follows "the peer must" or "the peer should".
    action: &'static str,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    /// The standard says "must", or specifies the behaviour as a step of the protocol without using
    /// that word.
    Must,
    /// The standard recommends the behaviour. A failure does not change the exit status.
    Should,
}

pub const fn must(source: &'static str, action: &'static str) -> Rule {
    Rule {
        level: Level::Must,
        source,
        action,
    }
}

pub const fn should(source: &'static str, action: &'static str) -> Rule {
    Rule {
        level: Level::Should,
        ..must(source, action)
    }
}

impl Level {
    pub fn name(self) -> &'static str {
        match self {
            Self::Must => "must",
            Self::Should => "should",
        }
    }
}

impl Rule {
    /// The rule in words, such as "must echo a datagram".
    pub fn text(&self) -> String {
        format!("{} {}", self.level.name(), self.action)
    }
}
