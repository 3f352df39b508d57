//! ISO transport (RFC 2126) on TCP, over IP and over IPX.
