//! Checks of the TCP options that every stack must handle, and of the size of segments.

use ipxstack::wire::ipx::MIN_MTU;

use super::tcp_input::expect_accepted;
use crate::check::script::build::{ack, data, pattern, syn};
use crate::check::script::segment::option::{END, EXPERIMENT, MSS, NOP};
use crate::check::script::tcp::{Connection, mss_for};
use crate::check::script::{Check, must, require, should, skip};

pub const CHECKS: &[Check] = &[
    Check {
        name: "tcp-mss-offered",
        rule: should("RFC 1791 §3", "send an MSS option"),
        needs: &["tcp-handshake"],
        script: |peer| {
            let mss = Connection::open(peer)?.syn_ack().mss();
            require(mss.is_some(), "an MSS in the SYN ACK", "none")
        },
    },
    Check {
        name: "tcp-mss-fits-link",
        rule: should("RFC 1791 §3", "leave room for the IPX header in its MSS"),
        needs: &["tcp-mss-offered"],
        script: |peer| {
            // We cannot judge a peer behind a router, whose link may have a larger MTU than ours.
            peer.skip_unless_on_ethernet()?;
            // The peer may use Ethernet's usual MTU of 1500, even if ours is set lower.
            let most = mss_for(peer.route.link_mtu.max(1500));
            let mss = Connection::open(peer)?.syn_ack().mss().unwrap_or_default();
            require(
                mss <= most,
                format!("an MSS of at most {most}"),
                mss.to_string(),
            )
        },
    },
    Check {
        name: "tcp-mss-accepted",
        rule: must("RFC 9293 §3.7.1", "accept a segment of its own MSS"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open(peer)?;
            let full = pattern(tcp.max_data().min(tcp.snd_wnd as usize));
            tcp.send(data(&full))?;
            tcp.expect_echo(full)
        },
    },
    Check {
        name: "tcp-mss-obeyed",
        rule: must("RFC 9293 §3.7.1", "obey an MSS option"),
        needs: &["tcp-reset"],
        script: |peer| {
            let mut tcp = Connection::open_with(peer, syn().mss(128))?;
            tcp.echo(pattern(400))?;
            tcp.expect_segments_within(128)
        },
    },
    Check {
        name: "tcp-mss-default",
        rule: must(
            "RFC 9293 §3.7.1",
            "send at most 536 bytes if we give no MSS",
        ),
        needs: &["tcp-reset"],
        script: |peer| {
            if peer.route.path_mtu == MIN_MTU {
                return skip("a segment of 536 bytes does not fit the path MTU");
            }
            let mut tcp = Connection::open_with(peer, syn())?;
            tcp.echo(pattern(1200))?;
            // The limit is TCP's default MSS of 536. RFC 1791 does not lower that default, although
            // IPX's default path MTU of 576 leaves room for only 526 bytes of data.
            tcp.expect_segments_within(536)
        },
    },
    Check {
        name: "tcp-mss-path",
        rule: must("RFC 1791 §3", "obey the path MTU even if our MSS is larger"),
        needs: &["tcp-reset"],
        script: |peer| {
            let most = mss_for(peer.route.link_mtu.max(1500));
            let mut tcp = Connection::open_with(peer, syn().mss(u16::MAX).window(0))?;
            // While our window is closed, the echo piles up at the peer, which could then fill a
            // segment of more than `most` bytes. The data must fit both the peer's window and the
            // one that we open below.
            let bytes = pattern(
                (usize::from(most) + 100)
                    .min(tcp.snd_wnd as usize)
                    .min(16_000),
            );
            tcp.write(&bytes)?;
            tcp.settle()?;
            tcp.send(ack().window(16_384))?;
            tcp.expect_echo(bytes)?;
            tcp.expect_segments_within(most)
        },
    },
    Check {
        name: "tcp-unknown-option",
        rule: must("RFC 9293 §3.1", "skip an unknown option in a SYN"),
        needs: &["tcp-mss-obeyed"],
        script: |peer| {
            // The option has a length of 8, and ends with what looks like an MSS option of 512. A
            // peer that does not skip the whole option finds that MSS before the real one of 128.
            let unknown = [EXPERIMENT, 8, 0x17, 0x91, MSS, 4, 2, 0];
            let mut tcp = Connection::open_with(peer, syn().options(&unknown).mss(128))?;
            tcp.echo(pattern(400))?;
            tcp.expect_segments_within(128)
        },
    },
    Check {
        name: "tcp-unaligned-option",
        rule: must("RFC 9293 §3.2", "read an option at any offset"),
        needs: &["tcp-mss-obeyed"],
        script: |peer| {
            let mut tcp =
                Connection::open_with(peer, syn().options(&[NOP]).mss(128).options(&[END]))?;
            tcp.echo(pattern(400))?;
            tcp.expect_segments_within(128)
        },
    },
    Check {
        name: "tcp-option-in-data",
        rule: must("RFC 9293 §3.1", "accept options in any segment"),
        needs: &["tcp-reset"],
        script: |peer| {
            expect_accepted(
                peer,
                // An option of length 4, with an arbitrary value.
                data("ping").options(&[EXPERIMENT, 4, 0x17, 0x91]),
                "ping",
            )
        },
    },
    Check {
        name: "tcp-option-length",
        rule: must("RFC 9293 §3.1", "survive an option of length 0"),
        needs: &["tcp-reset"],
        script: |peer| {
            // The peer may accept, refuse or ignore this SYN.
            let mut tcp = Connection::new(peer);
            tcp.send(syn().options(&[EXPERIMENT, 0]))?;
            tcp.settle()?;
            drop(tcp);
            Connection::open(peer)?.echo("ping")
        },
    },
];
