//! OSI notations for a TCP address (RFC 2126 §5): the strings of RFC 1278, and OSI's network-layer
//! (NSAP) addresses.

mod fields;
pub mod nsap;
mod presentation;
#[cfg(test)]
mod tests;

pub use self::presentation::{AddressError, PresentationAddress};
