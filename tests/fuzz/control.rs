//! Fuzzes the decoding of what programs and the daemon exchange over Unix sockets: requests,
//! answers, socket metadata and datagram headers. A message that decodes must encode and decode
//! again to the same value.
#![no_main]

use ipxcontrol::{Answer, Header, Request, SocketKey, SocketMetadata, decode, encode};
use libfuzzer_sys::fuzz_target;

/// The identifier of a socket, with which each header starts. Any value would do.
const KEY: SocketKey = SocketKey(7);

fuzz_target!(|bytes: &[u8]| {
    if let Ok(request) = decode::<Request>(bytes) {
        assert_eq!(decode(&encode(&request)), Ok(request));
    }
    if let Ok(answer) = decode::<Answer>(bytes) {
        assert_eq!(decode(&encode(&answer)), Ok(answer));
    }
    if let Ok(metadata) = decode::<SocketMetadata>(bytes) {
        // A socket's metadata is stored in the abstract address of its Unix socket.
        let address = metadata.address().expect("it must fit an abstract address");
        assert_eq!(SocketMetadata::in_address(address.into()), Some(metadata));
    }
    if let Some((header, data)) = Header::parse(KEY, bytes) {
        let again = [&header.to_bytes(KEY), data].concat();
        assert_eq!(Header::parse(KEY, &again), Some((header, data)));
    }
});
