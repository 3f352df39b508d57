//! The macro that declares the table of drop reasons, and the types of that table's columns.

/// The part of a node under which `ipx status` lists a counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CounterSet {
    /// Every link.
    Link,
    /// A link that serves DOSBox's tunnel.
    TunnelServer,
    /// A link with artificial loss, delay or other faults.
    Impairment,
    /// A WAN port: a serial line, or a listener for X.25 over TCP, which can carry several
    /// circuits.
    Wan,
    /// The node as a whole.
    Node,
}

/// What all drops for one reason have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReasonInfo {
    /// The reason's name in the output of `ipx capture`. Scripts depend on it, so it never changes.
    pub name: &'static str,
    /// The SNMP-style name of the counter that includes these drops, such as `ifInErrors`.
    pub counter: &'static str,
    /// The set that the counter belongs to.
    pub set: CounterSet,
}

/// Declares `DropReason`. Each row is `Variant { fields } => "name", "counter", "explanation";`,
/// where the explanation is a format string that uses the fields. The rows are grouped in blocks,
/// each named after a [`CounterSet`].
macro_rules! drop_reasons {
    ($($set:ident {
        $($variant:ident $({ $($field:ident: $type:ty),* })?
            => $name:literal, $counter:literal, $explanation:literal;)*
    })*) => {
        /// Why a packet was dropped, with the values that show it. `Display` explains it to a user.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        #[allow(missing_docs, reason = "a variant's explanation describes its fields")]
        pub enum DropReason {
            $($(#[doc = $explanation] $variant $({ $($field: $type),* })?,)*)*
        }

        impl DropReason {
            /// One entry for each variant, in the order of their declaration.
            pub const ALL: &[ReasonInfo] = &[
                $($(ReasonInfo { name: $name, counter: $counter, set: CounterSet::$set },)*)*
            ];

            /// This variant's position in [`Self::ALL`].
            pub(super) fn index(&self) -> usize {
                // `DropReason` has fields, so `as usize` needs this copy of it without them.
                enum Index {
                    $($($variant,)*)*
                }
                match self {
                    $($(Self::$variant { .. } => Index::$variant as usize,)*)*
                }
            }

            /// The reason's stable name, such as `tcp_bad_checksum`.
            pub fn name(&self) -> &'static str {
                Self::ALL[self.index()].name
            }
        }

        impl std::fmt::Display for DropReason {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self {
                    $($(Self::$variant $({ $($field),* })? => write!(f, $explanation),)*)*
                }
            }
        }
    };
}

pub(super) use drop_reasons;
