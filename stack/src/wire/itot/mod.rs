//! The packets of ISO transport on TCP.
