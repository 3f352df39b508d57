//! The UDP socket through which a check's script (its test function) talks to the peer. The socket
//! can also send a datagram in arbitrary fragments of IPXF, RFC 1791's fragmentation layer.

use std::ops::RangeBounds;
use std::time::Duration;

use ipxstack::wire::udp::{CHECKSUM_OFFSET, HEADER_LEN};
use ipxstack::wire::{Protocol, ipx, ipxf};
use pnet_packet::udp::UdpPacket;

use super::build::{Alter, Alterations, DatagramBuilder, datagram};
use super::packet::Packet;
use super::peer::{Peer, none_within};
use super::trace::{difference, quote};
use super::wire::{Step, fail, require, skip};

/// How many times [`Socket::echo`] sends its datagram before the check fails.
const ATTEMPTS: u32 = 3;

/// The pause between the fragments of a large datagram. An old network card buffers few frames.
const FRAGMENT_GAP: Duration = Duration::from_millis(1);

pub struct Socket<'a> {
    pub peer: &'a mut Peer,
    pub port: u16,
}

/// A complete datagram, from which a script cuts the fragments to send.
pub struct UnsentDatagram {
    header: ipx::Header,
    /// The number in the IPXF header that all the fragments of this datagram share.
    pub identification: u32,
    /// The UDP header and the data.
    bytes: Vec<u8>,
}

/// An IPXF fragment to send.
pub struct Fragment {
    ipx: ipx::Header,
    header: ipxf::Header,
    data: Vec<u8>,
    alterations: Alterations,
}

/// What came back for a large datagram, which the peer may discard if it has no room.
pub struct LargeEcho {
    pub echo: Option<Packet>,
    /// The fragments that the peer sent, whether or not they make a datagram.
    pub fragments: Vec<Packet>,
}

impl LargeEcho {
    /// Judges each fragment, given its packet and its IPXF header.
    pub fn check_fragments(&self, judge: impl Fn(&Packet, ipxf::Header) -> Step) -> Step {
        let mut fragments = self
            .fragments
            .iter()
            .filter_map(|it| Some((it, it.fragment()?.0)));
        fragments.try_for_each(|(packet, header)| judge(packet, header))
    }

    /// The identification of the first entry in `fragments`.
    pub fn identification(&self) -> u32 {
        (self.fragments.iter().find_map(Packet::fragment)).map_or(0, |(it, _)| it.identification)
    }

    /// The length field of the UDP header, which is at the start of the first fragment. `fragments`
    /// must be sorted by offset.
    pub fn udp_len(&self) -> usize {
        let first = self.fragments.iter().find_map(Packet::fragment);
        (first.and_then(|(_, data)| UdpPacket::new(data))).map_or(0, |it| it.get_length().into())
    }
}

/// Expects that `echo` equals `sent`. Skips the check if `echo` is a correct but truncated copy.
pub fn compare_large_echo(sent: &[u8], echo: &[u8]) -> Step {
    match echo.len() < sent.len() && sent.starts_with(echo) {
        true => skip(format!(
            "the echo service returns only {} bytes",
            echo.len()
        )),
        false => require(
            echo == sent,
            format!("the echo {}", quote(sent)),
            difference(sent, echo),
        ),
    }
}

impl UnsentDatagram {
    /// The fragment with these bytes of the datagram, whose UDP header is bytes 0 to 7.
    pub fn part(&self, range: impl RangeBounds<usize>) -> Fragment {
        let data = &self.bytes[(range.start_bound().cloned(), range.end_bound().cloned())];
        let offset = (0..).find(|offset| range.contains(offset)).unwrap_or(0);
        Fragment {
            ipx: ipx::Header {
                destination_socket: ipxf::SOCKET,
                ..self.header
            },
            header: ipxf::Header {
                offset: offset as u16,
                identification: self.identification,
                destination_socket: self.header.destination_socket,
                datagram_len: (ipx::HEADER_LEN + self.bytes.len()) as u16,
            },
            data: data.to_vec(),
            alterations: Alterations::default(),
        }
    }
}

impl Fragment {
    /// Changes the IPXF header.
    pub fn ipxf(mut self, change: fn(&mut ipxf::Header)) -> Self {
        change(&mut self.header);
        self
    }
}

impl Alter for Fragment {
    fn alterations(&mut self) -> &mut Alterations {
        &mut self.alterations
    }
}

impl<'a> Socket<'a> {
    /// Opens a port that the peer has not seen recently.
    pub fn open(peer: &'a mut Peer) -> Self {
        let port = peer.next_port();
        Self { peer, port }
    }

    /// Builds a datagram with a new identification, but does not send it.
    pub fn build(&mut self, datagram: DatagramBuilder) -> UnsentDatagram {
        let DatagramBuilder {
            data, alterations, ..
        } = &datagram;
        let header = alterations.header(self.peer.header(Protocol::Udp.ipx_socket()));
        let port = datagram.destination_port.unwrap_or(self.peer.echo_port);
        // The UDP header. `finish` fills in its last field, the checksum.
        let fields = [self.port, port, (HEADER_LEN + data.len()) as u16, 0];
        let mut bytes = [fields.map(u16::to_be_bytes).as_flattened(), data].concat();
        alterations.finish(&header, &mut bytes, CHECKSUM_OFFSET);
        UnsentDatagram {
            header,
            identification: self.peer.random.u32(..),
            bytes,
        }
    }

    /// The checksum that a datagram with this data would have.
    pub fn checksum_of(&mut self, data: &[u8]) -> [u8; 2] {
        let bytes = self.build(datagram(data)).bytes;
        [bytes[CHECKSUM_OFFSET], bytes[CHECKSUM_OFFSET + 1]]
    }

    /// Sends a datagram: in one packet if that packet fits 576 bytes, and otherwise in fragments of
    /// that size. Every IPX peer can receive 576 bytes.
    pub fn send(&mut self, datagram: DatagramBuilder) -> Step {
        let (alterations, room) = (datagram.alterations, ipx::MIN_MTU - ipx::HEADER_LEN);
        let whole = self.build(datagram);
        if whole.bytes.len() <= room {
            return (self.peer).send_bytes(&alterations.packet(&whole.header, &whole.bytes));
        }
        let step = room - ipxf::HEADER_LEN;
        for start in (0..whole.bytes.len()).step_by(step) {
            self.peer.pause(FRAGMENT_GAP)?;
            self.send_fragment(whole.part(start..whole.bytes.len().min(start + step)))?;
        }
        Ok(())
    }

    pub fn send_fragments(&mut self, fragments: impl IntoIterator<Item = Fragment>) -> Step {
        fragments
            .into_iter()
            .try_for_each(|fragment| self.send_fragment(fragment))
    }

    fn send_fragment(&mut self, fragment: Fragment) -> Step {
        let mut payload = vec![0; ipxf::HEADER_LEN + fragment.data.len()];
        (fragment.header.emit(&mut payload)).copy_from_slice(&fragment.data);
        let header = fragment.alterations.header(fragment.ipx);
        (self.peer).send_bytes(&fragment.alterations.packet(&header, &payload))
    }

    /// Waits up to `timeout` for a datagram.
    pub fn receive(&mut self, timeout: Duration) -> Step<Option<Packet>> {
        (self.peer).wait_for(timeout, |packet| packet.udp().map(|_| packet))
    }

    /// Expects that the next datagram is the echo of `data`.
    pub fn expect_echo(&mut self, data: impl AsRef<[u8]>) -> Step<Packet> {
        let timeout = self.peer.answer_timeout();
        let packet = self.receive(timeout)?;
        self.verify_echo(data.as_ref(), packet, timeout)
    }

    /// Expects that `packet` is the echo of `data`. `None` means that nothing came within `waited`.
    fn verify_echo(&self, data: &[u8], packet: Option<Packet>, waited: Duration) -> Step<Packet> {
        let expected = format!("the echo {}", quote(data));
        let Some((echo, packet)) = packet.and_then(|it| Some((it.udp()?, it))) else {
            return fail(expected, none_within(waited));
        };
        require(echo.data == data, &expected, difference(data, &echo.data))?;
        let (port, echo_port) = (echo.source_port, self.peer.echo_port);
        require(
            port == echo_port,
            format!("source port {echo_port}"),
            format!("port {port}"),
        )?;
        Ok(packet)
    }

    /// Sends `data`, repeatedly if need be, and expects that the next datagram is its echo.
    ///
    /// A script often calls this after a packet that the peer must ignore. The right echo then
    /// proves that the peer has ignored it, with no need to wait for a timeout.
    pub fn echo(&mut self, data: impl AsRef<[u8]>) -> Step<Packet> {
        let (data, timeout, start) = (data.as_ref(), self.peer.answer_timeout(), self.peer.now());
        for attempt in 0..ATTEMPTS {
            self.send(datagram(data))?;
            if let packet @ Some(_) = self.receive(timeout / ATTEMPTS)? {
                // After a repeat, the echo could answer either copy, so its delay is unknown.
                if attempt == 0 {
                    self.peer.sample_round_trip(start);
                }
                return self.verify_echo(data, packet, timeout);
            }
        }
        self.verify_echo(data, None, timeout)
    }

    /// Expects that no datagram arrives.
    pub fn expect_nothing(&mut self) -> Step {
        match self
            .receive(self.peer.quiet_time())?
            .and_then(|it| it.udp())
        {
            Some(answer) => fail("no answer", quote(&answer.data)),
            None => Ok(()),
        }
    }

    /// Sends a datagram that may be too large for the peer, and collects what comes back.
    ///
    /// If no echo comes soon, a small datagram follows. The echo of that marker shows that the peer
    /// is alive, and has finished with the large one.
    pub fn try_large_echo(&mut self, data: &[u8]) -> Step<LargeEcho> {
        const MARKER: &[u8] = b"still there?";
        let mut fragments = Vec::new();
        // Waits for the next datagram, which may have been reassembled. Keeps each fragment that
        // arrives meanwhile, including that datagram's own.
        let mut next_datagram = |peer: &mut Peer, timeout| {
            peer.wait_for(timeout, |packet| {
                if packet.fragment().is_some() {
                    fragments.push(packet.clone());
                }
                packet.udp().map(|_| packet)
            })
        };
        let is_marker = |packet: &Packet| packet.udp().is_some_and(|it| it.data == MARKER);

        self.send(datagram(data))?;
        let quiet = self.peer.quiet_time();
        let mut echo = next_datagram(self.peer, quiet)?;
        if echo.is_none() {
            self.send(datagram(MARKER))?;
            // On a slow line the marker waits behind the datagram. The round trip was measured with
            // packets of about 50 bytes, so allow one round trip for every 50 bytes of data.
            let transfer = self.peer.round_trip() * (data.len() / 50) as u32;
            let timeout = self.peer.answer_timeout() + transfer.min(Duration::from_secs(30));
            echo = match next_datagram(self.peer, timeout)? {
                None => return fail(format!("the echo {}", quote(MARKER)), none_within(timeout)),
                // The marker's echo may have overtaken the large one.
                Some(first) if is_marker(&first) => next_datagram(self.peer, quiet)?,
                large => large,
            };
        }
        Ok(LargeEcho {
            echo: echo.filter(|it| !is_marker(it)),
            fragments: self.without_other_programs(fragments),
        })
    }

    /// Removes the fragments of any datagram whose UDP destination port is not this socket's. Those
    /// are for other programs that use the daemon. We see them because the daemon gives us a copy
    /// of every fragment from the peer.
    fn without_other_programs(&self, mut fragments: Vec<Packet>) -> Vec<Packet> {
        // Bytes 2 and 3 of a first fragment are the UDP destination port.
        let foreign: Vec<_> = (fragments.iter().filter_map(Packet::fragment))
            .filter(|(header, data)| {
                header.offset == 0 && data.get(2..4) != Some(&self.port.to_be_bytes())
            })
            .map(|(header, _)| header.identification)
            .collect();
        fragments.retain(|it| {
            it.fragment()
                .is_some_and(|(it, _)| !foreign.contains(&it.identification))
        });
        fragments
    }
}
