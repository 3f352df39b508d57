//! Encodes and decodes *control messages*, the messages between the daemon and its clients. The
//! bytes are a version, then the message in the format of the `postcard` crate.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// The version of the protocol. Both ends must have the same version.
pub const VERSION: u8 = 2;

/// The longest control message.
pub const MAX_MESSAGE: usize = 64 << 10;

/// How many bytes of an encoded message are stored without using the heap. Every request about a
/// socket fits, so encoding such a request does not allocate.
const SHORT_REQUEST: usize = 768;

/// Why a control message cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The other end is from another release. The number is its version of the protocol.
    #[error(
        "the other end speaks version {0} of the control protocol and this one speaks {VERSION}: \
         use ipxtap, ipx and libipxsock of one release, and restart whichever is older"
    )]
    Version(u8),
    /// The bytes are not a valid message.
    #[error("a control message is malformed")]
    Malformed,
}

/// Encodes a control message.
pub fn encode(message: &impl Serialize) -> SmallVec<[u8; SHORT_REQUEST]> {
    let mut bytes = SmallVec::new();
    encode_into(message, &mut bytes);
    bytes
}

/// Like [`encode`], but writes into the caller's buffer. Returning the buffer by value could put
/// further copies of it on the call stack, which may be small in a program that the preload library
/// runs in.
pub(crate) fn encode_into(message: &impl Serialize, bytes: &mut SmallVec<[u8; SHORT_REQUEST]>) {
    struct Append<'a>(&'a mut SmallVec<[u8; SHORT_REQUEST]>);
    impl Extend<u8> for Append<'_> {
        fn extend<I: IntoIterator<Item = u8>>(&mut self, bytes: I) {
            self.0.extend(bytes);
        }
    }
    bytes.push(VERSION);
    postcard::to_extend(message, Append(bytes)).expect("the buffer grows to fit any message");
}

/// Decodes a control message.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    match decode_start(bytes)? {
        (message, []) => Ok(message),
        _ => Err(DecodeError::Malformed),
    }
}

/// Decodes a message that may end with a list, without storing the whole list. postcard writes a
/// list as its length and then its items. So `T` must have a `usize` in the list's place, which
/// receives the length. The iterator then decodes the items one at a time. It does not know the
/// length, so the caller must limit it.
pub(crate) fn decode_with_list<'a, T: Deserialize<'a>, Item: Deserialize<'a>>(
    bytes: &'a [u8],
) -> Result<(T, impl Iterator<Item = Item>), DecodeError> {
    let (message, mut rest) = decode_start(bytes)?;
    let items = std::iter::from_fn(move || {
        let item;
        (item, rest) = postcard::take_from_bytes(rest).ok()?;
        Some(item)
    });
    Ok((message, items))
}

/// Decodes a `T` from the start of a message, and returns the remaining bytes too.
fn decode_start<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, &'a [u8]), DecodeError> {
    match bytes {
        [VERSION, rest @ ..] => postcard::take_from_bytes(rest).or(Err(DecodeError::Malformed)),
        [version, ..] => Err(DecodeError::Version(*version)),
        [] => Err(DecodeError::Malformed),
    }
}

/// How [`refusal_of_version_1`] starts: the version, and postcard's tag for `Err`.
pub(crate) const VERSION_1_REFUSES: [u8; 2] = [1, 1];

/// An error in the format of protocol version 1, which a version 1 client shows to its user.
///
/// A version 1 client sends nothing until it has received the daemon's first message, so the daemon
/// must send that message before it knows the client's version. The daemon therefore sends this
/// error first on every connection, and newer clients skip it.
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
    fn another_version_and_garbage_give_different_errors() {
        let mut bytes = encode(&Request::Status);
        assert_eq!(decode(&bytes), Ok(Request::Status));
        // A surplus byte after the message.
        bytes.push(0);
        assert_eq!(decode::<Request>(&bytes), Err(DecodeError::Malformed));
        // The first byte is the version.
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
        // The `u16` is the mask of attached descriptors, which precedes each request.
        assert!(!encode(&(u16::MAX, open)).spilled());
    }
}
