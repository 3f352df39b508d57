//! The name of a socket.

use std::hash::Hasher;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

/// Names one socket to the daemon. Whoever makes the socket's pair chooses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SocketKey(pub u64);

impl SocketKey {
    /// A key that no other process can foresee. It costs no system call.
    pub fn random() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        // SAFETY: Linux gives every program 16 random bytes at this address, which stay there.
        let seed = unsafe { &*(libc::getauxval(libc::AT_RANDOM) as *const [u8; 16]) };
        let mut hasher = SipHasher13::new_with_key(seed);
        hasher.write_u64(COUNT.fetch_add(1, Ordering::Relaxed));
        // A forked child has its parent's seed and count.
        let time = SystemTime::now().duration_since(UNIX_EPOCH);
        hasher.write_u128(time.unwrap_or_default().as_nanos());
        Self(hasher.finish())
    }
}
