//! The timer and information exchanges (RFC 1362 §3 and §4).

use std::collections::VecDeque;
use std::time::Duration;

use ipxaddress::NetworkNumber;

use crate::context::{Common, Context};
use crate::wire::ipxwan::{
    INFORMATION, Information, Kind, Offer, PAD, Packet, RIP_AND_SAP, ROUTING_TYPE,
};
use crate::{Agreement, Problem, Role, Router};
use ipxstack::Instant;

/// §3: the time between Timer Requests.
const RETRY: Duration = Duration::from_secs(20);

const RIP_OFFER: Offer = Offer {
    number: ROUTING_TYPE,
    accept: true,
    data: RIP_AND_SAP,
};

enum Step {
    /// Neither end has answered the other.
    Timing {
        sequence: u8,
        sent: Instant,
        retry: Instant,
    },
    /// As master, we have sent the terms.
    Informing {
        network: NetworkNumber,
        delay: u16,
    },
    /// As slave, we wait for them.
    Answered,
    Done(NetworkNumber),
}

pub struct Exchange {
    step: Step,
    timeout: Duration,
    give_up: Instant,
    /// Nothing below us tells whether the peer was there to get a request.
    may_be_unheard: bool,
    /// The peer has our own primary number.
    is_twin: bool,
    /// The latest packet of each kind, while it waits for the line.
    outbox: VecDeque<(Kind, Vec<u8>)>,
}

impl Exchange {
    /// The first Timer Request goes at the next poll.
    pub fn new(now: Instant, timeout: Duration, may_be_unheard: bool) -> Self {
        Self {
            step: Step::Timing {
                sequence: u8::MAX,
                sent: now,
                retry: now,
            },
            timeout,
            give_up: now + timeout,
            may_be_unheard,
            is_twin: false,
            outbox: VecDeque::new(),
        }
    }

    /// Gives back the link's number, and goes back to the start.
    pub fn reset(&mut self, cx: &mut Context) {
        match (&self.step, &cx.port.router) {
            (&Step::Informing { network, .. }, Some(router)) => router.release(network, false),
            (&Step::Done(network), Some(router)) => router.release(network, true),
            _ => {}
        }
        *self = Self::new(cx.now, self.timeout, self.may_be_unheard);
    }

    pub fn has_packet(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Whether all that waits for the line is a Timer Request.
    pub fn is_about_to_ask(&self) -> bool {
        matches!(self.step, Step::Timing { .. }) && self.has_packet()
    }

    /// Whether the roles are settled, and the terms are not.
    pub fn is_halfway(&self) -> bool {
        matches!(self.step, Step::Informing { .. } | Step::Answered)
    }

    /// The packet to send now. A request is timed from here, since its wait is not the link's delay.
    pub fn next_packet(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (_, packet) = self.outbox.pop_front()?;
        if let Step::Timing { sent, retry, .. } = &mut self.step {
            (*sent, *retry) = (now, now + RETRY);
        }
        Some(packet)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.step {
            Step::Timing { retry, .. } if !self.has_packet() => Some(retry.min(self.give_up)),
            Step::Done(_) => None,
            _ => Some(self.give_up),
        }
    }

    pub fn poll(&mut self, cx: &mut Context) -> Result<(), Problem> {
        let (primary, is_late) = (router(cx.port)?.primary, self.give_up <= cx.now);
        match self.step {
            Step::Timing { .. } if is_late && self.is_twin => Err(Problem::SamePrimary(primary)),
            Step::Timing { .. } if is_late => Err(Problem::NoAnswer),
            Step::Informing { .. } | Step::Answered if is_late => Err(Problem::Unfinished),
            Step::Timing {
                sequence, retry, ..
            } if retry <= cx.now && !self.has_packet() => {
                let sequence = sequence.wrapping_add(1);
                self.step = Step::Timing {
                    sequence,
                    sent: cx.now,
                    retry: cx.now + RETRY,
                };
                self.send(primary, Kind::TimerRequest, sequence, vec![RIP_OFFER]);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Returns the terms of the link when `packet` settles them.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        packet: &Packet,
    ) -> Result<Option<Agreement>, Problem> {
        let primary = router(cx.port)?.primary;
        let (is_lower, has_asked) = (packet.router < primary, !self.has_packet());
        match (packet.kind, &mut self.step) {
            (Kind::TimerRequest, Step::Timing { .. }) if packet.router == primary => {
                if !std::mem::replace(&mut self.is_twin, true) {
                    cx.report(Problem::SamePrimary(primary));
                }
            }
            (Kind::TimerRequest, Step::Timing { retry, .. }) if is_lower => {
                // The slave has just turned up. Our request was lost, or has lain in a buffer so
                // that its answer would tell nothing of the line.
                if self.may_be_unheard && packet.sequence == 0 && has_asked {
                    *retry = cx.now;
                }
            }
            (Kind::TimerRequest, Step::Timing { .. } | Step::Answered) if !is_lower => {
                self.answer(cx.now, primary, packet);
            }
            (Kind::TimerResponse, &mut Step::Timing { sequence, sent, .. })
                if is_lower && has_asked && packet.sequence == sequence =>
            {
                self.inform(cx, packet, link_delay(cx.now - sent))?;
            }
            (Kind::InformationRequest, Step::Answered) => {
                if let Some(terms) = information(cx, packet) {
                    if !router(cx.port)?.take(cx.host.stack(), terms.network, packet.router) {
                        return Err(Problem::NetworkTaken(terms.network));
                    }
                    self.step = Step::Done(terms.network);
                    self.send_terms(cx, Kind::InformationResponse, terms.delay, terms.network)?;
                    return Ok(Some(agreement(Role::Slave, packet, terms)));
                }
            }
            (Kind::InformationResponse, &mut Step::Informing { network, delay }) => {
                if let Some(terms) = information(cx, packet).filter(|it| it.network == network) {
                    self.step = Step::Done(network);
                    let terms = Information { delay, ..terms };
                    return Ok(Some(agreement(Role::Master, packet, terms)));
                }
            }
            _ => cx.port.counters.in_discards += 1,
        }
        Ok(None)
    }

    /// §4.2: the same options come back, with a yes for the pad and for one routing type.
    fn answer(&mut self, now: Instant, primary: NetworkNumber, request: &Packet) {
        let mut offers = request.offers.clone();
        offers
            .iter_mut()
            .for_each(|it| it.accept = it.number == PAD);
        match offers.iter().position(is_rip) {
            Some(index) => offers[index].accept = true,
            // §4.1: a master that offers no type that we have is told the one that all must have.
            None => {
                offers.truncate(usize::from(u8::MAX) - 1);
                offers.insert(0, RIP_OFFER);
            }
        }
        self.send(primary, Kind::TimerResponse, request.sequence, offers);
        if let Step::Timing { .. } = self.step {
            (self.step, self.give_up) = (Step::Answered, now + self.timeout);
        }
    }

    fn inform(&mut self, cx: &mut Context, response: &Packet, delay: u16) -> Result<(), Problem> {
        if !response.offers.iter().any(|it| it.accept && is_rip(it)) {
            return Err(Problem::NoCommonRouting);
        }
        let network = router(cx.port)?.allocate(cx.host.stack(), response.router)?;
        (self.step, self.give_up) = (Step::Informing { network, delay }, cx.now + self.timeout);
        self.send_terms(cx, Kind::InformationRequest, delay, network)
    }

    fn send_terms(
        &mut self,
        cx: &mut Context,
        kind: Kind,
        delay: u16,
        network: NetworkNumber,
    ) -> Result<(), Problem> {
        let own = router(cx.port)?;
        let terms = Information {
            delay,
            network,
            name: own.name.as_bytes(),
        };
        let offer = Offer {
            number: INFORMATION,
            accept: true,
            data: &terms.emit(),
        };
        self.send(own.primary, kind, 0, vec![offer]);
        Ok(())
    }

    fn send(&mut self, router: NetworkNumber, kind: Kind, sequence: u8, offers: Vec<Offer>) {
        self.outbox.retain(|&(waiting, _)| waiting != kind);
        let packet = Packet {
            kind,
            router,
            sequence,
            offers,
        };
        self.outbox.push_back((kind, packet.emit()));
    }
}

pub fn router(port: &Common) -> Result<&Router, Problem> {
    port.router.as_ref().ok_or(Problem::NoRouter)
}

fn is_rip(offer: &Offer) -> bool {
    offer.number == ROUTING_TYPE && offer.data == RIP_AND_SAP
}

fn information<'a>(cx: &mut Context, packet: &Packet<'a>) -> Option<Information<'a>> {
    let offer = packet.offers.iter().find(|it| it.number == INFORMATION);
    let terms = offer.and_then(|offer| Information::parse(offer.data).ok());
    cx.port.counters.in_errors += u64::from(terms.is_none());
    terms
}

fn agreement(role: Role, packet: &Packet, terms: Information) -> Agreement {
    Agreement {
        role,
        peer_name: terms.name.escape_ascii().to_string(),
        peer: packet.router,
        network: terms.network,
        delay: terms.delay,
    }
}

/// §4.3: whole ticks of 1/18 s, times 6, in milliseconds. Beyond 198 ticks it would not fit.
fn link_delay(round_trip: Duration) -> u16 {
    (round_trip.as_micros() * 18 / 1_000_000).clamp(1, 198) as u16 * 6 * 55
}
