//! Control messages as bytes: a version, then the message in postcard's format.

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

/// The version of the protocol. Both ends must have the same.
pub const VERSION: u8 = 2;

/// The longest control message.
pub const MAX_MESSAGE: usize = 64 << 10;

/// Longer than any request about a socket, so that those need no heap.
const SHORT_REQUEST: usize = 768;

/// Why a control message cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The other end is of another release.
    #[error(
        "the other end speaks version {0} of the control protocol and this one speaks {VERSION}: \
         use ipxtap, ipx and libipxsock of one release, and restart whichever is older"
    )]
    Version(u8),
    /// It is not a message.
    #[error("a control message is malformed")]
    Malformed,
}

/// The bytes of a control message.
pub fn encode(message: &impl Serialize) -> SmallVec<[u8; SHORT_REQUEST]> {
    postcard::to_extend(message, smallvec![VERSION]).expect("the buffer grows to fit any message")
}

/// The control message in `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    match bytes {
        [VERSION, rest @ ..] => match postcard::take_from_bytes(rest) {
            Ok((message, [])) => Ok(message),
            _ => Err(DecodeError::Malformed),
        },
        [version, ..] => Err(DecodeError::Version(*version)),
        [] => Err(DecodeError::Malformed),
    }
}

/// How [`refusal_of_version_1`] starts: the version, and postcard's tag for `Err`.
pub(crate) const VERSION_1_REFUSES: [u8; 2] = [1, 1];

/// An answer that a client of version 1 can read, and shows to its user.
///
/// Such a client waits for the greeting before it sends anything, so the daemon cannot know it from a
/// newer one. Every session therefore gets this first, and newer clients skip it.
pub fn refusal_of_version_1() -> Vec<u8> {
    let failure = (
        libc::EPROTO,
        "this program uses an older release of libipxsock or of the ipxsock crate than the daemon \
         does: restart the program, or rebuild it if the crate is linked in",
    );
    postcard::to_extend(&failure, VERSION_1_REFUSES.to_vec())
        .expect("the buffer grows to fit any message")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Address, Local, Open, Request, SocketKey, SocketOption, Spec};

    #[test]
    fn another_version_is_told_from_garbage() {
        let mut bytes = encode(&Request::Status);
        assert_eq!(decode(&bytes), Ok(Request::Status));
        bytes.push(0);
        assert_eq!(decode::<Request>(&bytes), Err(DecodeError::Malformed));
        bytes[0] = 9;
        assert_eq!(decode::<Request>(&bytes), Err(DecodeError::Version(9)));
    }

    #[test]
    fn the_longest_request_for_a_socket_needs_no_heap() {
        let address = "[ffff::ffff]:65535".parse().unwrap();
        let option = SocketOption {
            level: libc::IPPROTO_IPV6,
            name: 255,
            value: i32::MIN,
        };
        let open = Request::Open(Open {
            key: SocketKey(u64::MAX),
            spec: Spec::Connection {
                local: Local::Ip {
                    address,
                    v6_only: true,
                },
                remote: Address::Ip(address),
            },
            options: [option; 48].into(),
            filler: u32::MAX,
        });
        assert!(!encode(&(u16::MAX, open)).spilled());
    }
}
