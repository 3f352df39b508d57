//! The macro that declares a set of counters, each with a name in the style of an SNMP MIB. Some
//! names, such as `tcpInSegs`, are from a standard MIB, and the others are ipxtap's own.

/// Declares a struct of counters, each written `field => "mibName"`.
#[macro_export]
macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident => $mib:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $name {
            $(#[doc = concat!("`", $mib, "`.")] $(#[$field_doc])* pub $field: u64,)*
        }

        impl $name {
            /// Each counter with its MIB-style name.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$(($mib, self.$field)),*].into_iter()
            }
        }
    };
}
