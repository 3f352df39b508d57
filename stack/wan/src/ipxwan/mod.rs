//! IPXWAN (RFC 1362): how two routers agree on a link, and the link while it lasts.

mod exchange;

mod session;

pub use self::session::Session;
