//! The packets of the WAN links.
