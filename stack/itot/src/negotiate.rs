//! Negotiates the class, the TPDU size and the options of a connection (RFC 2126 §6.3, §6.4, §6.6).
//!
//! A TPDU is one packet of the protocol. The *initiator* (the client) proposes values in its
//! connect request, and the *responder* selects the *terms* in its connect confirm. The *class* is
//! the variant of the protocol. The options concern [expedited data](Expedited), which is urgent
//! messages of up to 16 bytes:
//!
//! - `Forward`: the initiator opens a second TCP connection for it. With `Reverse`, the responder
//!   does. With `InBand`, it shares the TCP connection of normal data.
//! - `acknowledged`: its sender waits for an acknowledgement.
//! - `non_blocking`: it is sent on both TCP connections. This is unrelated to `O_NONBLOCK`.
//!
//! Two parameters can state the TPDU size. `size_log2` gives it as a base-2 logarithm. `size_units`
//! gives it in units of 128 octets, but not every peer knows that parameter.

use super::{Class, Classes, Expedited, Failure, Options, Reason, Terms};
use crate::wire::{AdditionalOptions as Bits, Connect};

/// The unit of the "preferred maximum TPDU size" parameter, in octets.
const SIZE_UNIT: usize = 128;

/// The largest TPDU sizes that ISO 8073 allows, as base-2 logarithms: in class 0, and in other
/// classes.
const MAX_LOG2_CLASS_0: u8 = 11;
const MAX_LOG2: u8 = 13;

/// Builds the connect request for `options`, but leaves it to the caller to add the user data and
/// the reference (this end's number for the connection).
pub(super) fn propose(options: &Options) -> Connect<'_> {
    let class = match options.classes {
        Classes::Only(class) => class,
        Classes::TwoOrZero => Class::Two,
    };
    let max = match options.classes.contains(Class::Zero) {
        true => MAX_LOG2_CLASS_0,
        false => MAX_LOG2,
    };
    // The default size, 65,531, is neither a power of two nor a multiple of 128, so it is proposed
    // by leaving the parameter out.
    let size = Some(options.tpdu_size).filter(|&size| size != Options::MAX_TPDU);
    let size_log2 = size.map(|size| log2(size).min(max));
    // If the logarithm cannot express the size, also send the size in units of 128 octets.
    let is_inexact = size_log2.map(|log2| 1 << log2) != size;
    Connect {
        class: class as u8,
        no_flow_control: class == Class::Two,
        size_log2,
        size_units: is_inexact.then_some((options.tpdu_size / SIZE_UNIT) as u32),
        calling_tsap: options.calling_tsap.as_deref(),
        called_tsap: options.called_tsap.as_deref(),
        options: options_parameter(class, wanted_bits(options, class)),
        alternatives: match options.classes {
            Classes::TwoOrZero => &[0],
            Classes::Only(_) => &[],
        },
        ..Connect::default()
    }
}

/// Selects the responder's terms for `request`. Also returns a `Connect` in which only the size
/// parameters for the confirm are set. The error is the reason with which to refuse the request.
pub(super) fn responder_terms(
    options: &Options,
    request: &Connect,
) -> Result<(Terms, Connect<'static>), Reason> {
    if options.called_tsap.is_some() && options.called_tsap.as_deref() != request.called_tsap {
        return Err(Reason::NOT_ATTACHED);
    }
    // §6.5: class 0 has no credit, which is the window of ISO 8073's own flow control.
    if request.class == 0 && request.credit != 0 {
        return Err(Reason::PROTOCOL_ERROR);
    }
    // An initiator that proposes class 1 must also accept class 0. Each alternative class is in the
    // high four bits of its octet.
    let alternatives = request.alternatives.iter().map(|octet| octet >> 4);
    let offers_zero = alternatives.chain([request.class]).any(|class| class <= 1);
    // RFC 2126 uses class 2 only without ISO 8073's own flow control.
    let offers_two = request.class == 2 && request.no_flow_control;
    let class = [(Class::Two, offers_two), (Class::Zero, offers_zero)]
        .into_iter()
        .find(|&(class, is_offered)| is_offered && options.classes.contains(class))
        .ok_or(Reason::NEGOTIATION_FAILED)?
        .0;

    let size = options.tpdu_size.min(size_in(request));
    // Answer with the size parameter that the request used. If it used none, state a size only if
    // ours is below the default.
    let mut confirm = Connect::default();
    if request.size_units.is_some() {
        confirm.size_units = Some((size / SIZE_UNIT) as u32);
    } else if let Some(proposed) = request.size_log2 {
        confirm.size_log2 = Some(log2(size).min(proposed).min(MAX_LOG2));
    } else if size != Options::MAX_TPDU {
        confirm.size_log2 = Some(log2(size).min(match class {
            Class::Zero => MAX_LOG2_CLASS_0,
            Class::Two => MAX_LOG2,
        }));
    }
    let bits = request.options.unwrap_or_default() & wanted_bits(options, class);
    // `InBand` is how the responder itself sends expedited data, unless `bits` select `Reverse`.
    // With `Forward`, only the initiator sends it on the second TCP connection.
    let terms = terms(class, size_in(&confirm), bits, Expedited::InBand);
    Ok((terms, confirm))
}

/// Builds a connect confirm from `terms` and from the size parameters in `size`.
pub(super) fn confirm<'a>(terms: Terms, size: Connect<'a>) -> Connect<'a> {
    let bits = bits(terms.expedited, terms.acknowledged, terms.non_blocking);
    Connect {
        class: terms.class as u8,
        no_flow_control: terms.class == Class::Two,
        options: options_parameter(terms.class, bits),
        ..size
    }
}

/// Derives the initiator's terms from `confirm`, and checks them against the proposal.
pub(super) fn initiator_terms(options: &Options, confirm: &Connect) -> Result<Terms, Failure> {
    let (class, name) = match confirm.class {
        0 => (Class::Zero, "class 0"),
        2 => (Class::Two, "class 2"),
        _ => return Err(Failure::Negotiation("a class other than 0 and 2")),
    };
    // §7: some peers follow RFC 1006, the predecessor of RFC 2126, and answer every request with
    // class 0. If the confirm selects a class that we did not offer, the negotiation fails.
    if !options.classes.contains(class) {
        return Err(Failure::Negotiation(name));
    }
    match class {
        Class::Zero if confirm.credit != 0 => Err(Failure::Unexpected("a credit in class 0")),
        Class::Two if !confirm.no_flow_control => {
            Err(Failure::Negotiation("explicit flow control"))
        }
        _ => Ok(()),
    }?;
    let bits = applicable(class, confirm.options.unwrap_or_default());
    if !wanted_bits(options, class).contains(bits) {
        return Err(Failure::Negotiation("an option for expedited data"));
    }
    // §6.4: a confirm without a size means the default size, but we still send no TPDU larger than
    // we proposed. If the confirm lacks `size_units`, the responder may not know that parameter, so
    // take our `size_log2` as the size that we proposed.
    let proposal = propose(options);
    let proposed = size_in(&Connect {
        size_units: proposal.size_units.filter(|_| confirm.size_units.is_some()),
        ..proposal
    });
    // If we asked for `Reverse` and the responder did not agree, we fall back on `Forward`.
    let default_procedure = match (class, options.expedited) {
        (Class::Two, Expedited::Forward | Expedited::Reverse) => Expedited::Forward,
        _ => Expedited::InBand,
    };
    let size = proposed.min(size_in(confirm));
    Ok(terms(class, size, bits, default_procedure))
}

/// Builds the terms from the agreed option `bits`. `default_procedure` is how this end sends
/// expedited data, unless `bits` select [`Expedited::Reverse`].
fn terms(class: Class, tpdu_size: usize, bits: Bits, default_procedure: Expedited) -> Terms {
    let bits = applicable(class, bits);
    Terms {
        class,
        tpdu_size,
        expedited: match bits.contains(Bits::REVERSE) {
            _ if bits.is_empty() => Expedited::Off,
            true => Expedited::Reverse,
            false => default_procedure,
        },
        acknowledged: bits.contains(Bits::ACKNOWLEDGED),
        non_blocking: bits.contains(Bits::NON_BLOCKING),
    }
}

/// The option bits that `options` propose or allow in `class`.
fn wanted_bits(options: &Options, class: Class) -> Bits {
    let all = bits(
        options.expedited,
        options.acknowledged,
        options.non_blocking,
    );
    applicable(class, all)
}

fn bits(expedited: Expedited, acknowledged: bool, non_blocking: bool) -> Bits {
    let mut bits = Bits::empty();
    bits.set(Bits::EXPEDITED, expedited != Expedited::Off);
    bits.set(Bits::REVERSE, expedited == Expedited::Reverse);
    bits.set(Bits::ACKNOWLEDGED, acknowledged);
    bits.set(Bits::NON_BLOCKING, non_blocking);
    bits
}

/// §6.6: the options other than `EXPEDITED` have no meaning unless `EXPEDITED` is set and the class
/// is 2.
fn applicable(class: Class, bits: Bits) -> Bits {
    match class {
        Class::Two if bits.contains(Bits::EXPEDITED) => bits,
        _ => bits & Bits::EXPEDITED,
    }
}

/// The additional options parameter to send, if any. Class 2 always has it, because a plain ISO
/// 8073 peer takes its absence as a request for expedited data.
fn options_parameter(class: Class, bits: Bits) -> Option<Bits> {
    (class == Class::Two || !bits.is_empty()).then_some(bits)
}

/// The TPDU size that a connect request or confirm states, or else the default.
fn size_in(connect: &Connect) -> usize {
    let size = match (connect.size_units, connect.size_log2) {
        (Some(units), _) => (units as usize).saturating_mul(SIZE_UNIT),
        (None, Some(log2)) => 1 << log2,
        (None, None) => usize::MAX,
    };
    size.min(Options::MAX_TPDU)
}

fn log2(size: usize) -> u8 {
    size.ilog2() as u8
}
