//! The key by which requests refer to a socket.

use std::hash::Hasher;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

/// Identifies a socket to the daemon. The key is chosen by the process that creates the socket's
/// [pair](crate::pair) of Unix sockets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SocketKey(pub u64);

impl SocketKey {
    /// Returns a key that other processes cannot predict. This function makes no system call.
    pub fn random() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        // SAFETY: Linux gives every program 16 random bytes at the address `AT_RANDOM`, and they
        // stay valid until the program ends.
        let seed = unsafe { &*(libc::getauxval(libc::AT_RANDOM) as *const [u8; 16]) };
        let mut hasher = SipHasher13::new_with_key(seed);
        hasher.write_u64(COUNT.fetch_add(1, Ordering::Relaxed));
        // A forked child inherits the seed and the count, so add the time to make the child's keys
        // differ from the parent's.
        let time = SystemTime::now().duration_since(UNIX_EPOCH);
        hasher.write_u128(time.unwrap_or_default().as_nanos());
        Self(hasher.finish())
    }
}
