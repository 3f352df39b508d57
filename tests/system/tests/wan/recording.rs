//! Records the traffic on a link, and converts it to capture files for tshark.

use std::path::{Path, PathBuf};

use ipxtests::{Lan, Run};
use nix::sys::signal::Signal;

use crate::relay::{Chunk, Relay};
use crate::sites::{LISTENER_PORT, RELAY_PORT, await_name, await_up, router};

/// The traffic on a link from its start, through a ping, until the calling router, west, stops.
pub struct Recording {
    pub lan: Lan,
    pub chunks: Vec<Chunk>,
    /// The link's delay in milliseconds, as IPXWAN reported it.
    pub delay: u64,
}

impl Recording {
    /// Records two routers that have these `--link` values.
    pub fn of(caller: &str, called: &str) -> Self {
        let lan = Lan::default();
        let relay = Relay::start(&lan.host, RELAY_PORT, LISTENER_PORT);
        let east = router(&lan, 2, called, "");
        let west = router(
            &lan,
            1,
            caller,
            &format!("--pcap {}", lan.path("west.pcap").display()),
        );
        let delay = await_up(&west)["delay_ms"].as_u64().unwrap();
        await_name(&west, "east", "20");
        await_name(&east, "west", "10");
        west.ipx(&["ping", "-c", "1", "east"]).succeeds();
        west.daemon.signal(Signal::SIGTERM);
        west.daemon.succeeds();

        Self {
            chunks: relay.finish(),
            lan,
            delay,
        }
    }

    /// Splits each direction into packets or frames. `len` gives the length of the first one in a
    /// stream.
    fn units(&self, len: impl Fn(&[u8]) -> Option<usize>) -> Vec<Chunk> {
        let (mut streams, mut units) = ([Vec::new(), Vec::new()], Vec::new());
        for (is_caller, chunk) in &self.chunks {
            let stream = &mut streams[usize::from(*is_caller)];
            stream.extend(chunk);
            while let Some(len) = len(stream).filter(|&len| len <= stream.len()) {
                units.push((*is_caller, stream.drain(..len).collect()));
            }
        }
        units
    }

    /// The packets of XOT, which is X.25 over TCP. Each has a 4-byte header with the length of the
    /// rest.
    pub fn xot_packets(&self) -> Vec<Chunk> {
        self.units(|stream| Some(4 + u32::from_be_bytes(*stream.first_chunk()?) as usize))
    }

    /// tshark decodes a circuit's data only if the call request's protocol identifier (NLPID) was
    /// `CC`, for IP. So this writes a capture of just the user data of each X.25 data packet,
    /// behind `prefix`. `options` are for `text2pcap`.
    pub fn user_data(&self, prefix: &[u8], options: &str) -> PathBuf {
        // After XOT's 4-byte header, the third octet of a data packet has its lowest bit clear.
        let data = self
            .xot_packets()
            .into_iter()
            .filter(|(_, it)| it[6] & 1 == 0);
        // The format identifier says whether the sequence numbers take one octet or two.
        let reframe = |(is_caller, it): Chunk| {
            (
                is_caller,
                [prefix, &it[6 + usize::from(it[4] >> 4)..]].concat(),
            )
        };
        self.capture(&data.map(reframe).collect::<Vec<_>>(), options)
    }

    /// The frames of PPP or Frame Relay, each with the flag byte 0x7e at both ends.
    pub fn hdlc_frames(&self) -> Vec<Chunk> {
        self.units(|stream| Some(2 + stream.iter().skip(1).position(|&octet| octet == 0x7e)?))
    }

    /// Writes `packets` to a capture file, and returns its path. `options` tell `text2pcap` which
    /// encapsulation to use.
    pub fn capture(&self, packets: &[Chunk], options: &str) -> PathBuf {
        let line = |(is_caller, bytes): &Chunk| {
            let octets: String = bytes.iter().map(|octet| format!(" {octet:02x}")).collect();
            format!("{} 000000{octets}\n", if *is_caller { 'I' } else { 'O' })
        };
        let text = self
            .lan
            .file("text", packets.iter().map(line).collect::<String>());
        let (mut text2pcap, pcap) = (self.lan.host.command("text2pcap"), self.lan.path("pcap"));
        text2pcap
            .arg("-D")
            .args(options.split(' '))
            .args([&text, &pcap])
            .succeeds();
        pcap
    }

    /// Runs tshark, and returns one line for each packet, with those of `fields` that the packet
    /// has.
    pub fn decode(&self, pcap: &Path, options: &str, fields: &str) -> Vec<String> {
        let mut tshark = self.lan.host.command("tshark");
        tshark
            .args(options.split_whitespace())
            .args(["-Tfields", "-r"])
            .arg(pcap);
        tshark.args(fields.split_whitespace().map(|field| format!("-e{field}")));
        let output = tshark.arg("-e_ws.malformed").succeeds();
        assert!(!output.contains("Malformed"), "{output}");
        let line = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        output.lines().map(line).collect()
    }
}

/// An HDLC frame without its flag bytes, its escapes and its frame check sequence.
pub fn unescape(frame: &[u8]) -> Vec<u8> {
    let (mut octets, mut plain) = (frame[1..frame.len() - 1].iter(), Vec::new());
    while let Some(&octet) = octets.next() {
        plain.push(if octet == 0x7d {
            octets.next().unwrap() ^ 0x20
        } else {
            octet
        });
    }
    plain[..plain.len() - 2].into()
}
