//! The socket options of connections that have ended.
//!
//! After a connection ends, its program may still hold the socket, read its options, or connect it
//! again. The daemon has closed its end of the socket pair by then, and cannot tell when the
//! program closes the socket. So it keeps the options of only a fixed number of such sockets.

use hashlink::LruCache;
use ipxcontrol::SocketKey;

use crate::sockets::common::options::Options;

/// The most connections whose options are remembered. The least recently used is evicted first.
const CAPACITY: usize = 4096;

/// The options, by the socket's user and key.
pub(super) struct ClosedOptions(LruCache<(u32, SocketKey), Options>);

impl Default for ClosedOptions {
    fn default() -> Self {
        Self(LruCache::new(CAPACITY))
    }
}

impl ClosedOptions {
    pub fn insert(&mut self, user: u32, key: SocketKey, options: Options) {
        if !options.is_empty() {
            self.0.insert((user, key), options);
        }
    }

    pub fn get(&mut self, user: u32, key: SocketKey) -> Options {
        self.0.get(&(user, key)).cloned().unwrap_or_default()
    }
}
