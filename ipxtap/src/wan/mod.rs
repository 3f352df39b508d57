//! The devices and settings of WAN links.

use crate::settings::Kind;

/// The kinds of link that this module supplies.
pub(crate) const KINDS: &[Kind] = &[];
