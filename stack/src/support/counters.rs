//! The macro that declares a set of counters, each with its SNMP MIB name.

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
            /// Each counter with its MIB name.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$(($mib, self.$field)),*].into_iter()
            }
        }
    };
}
