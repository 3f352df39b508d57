//! ISO transport on TCP (RFC 2126).
