//! Decides from a port's configuration whether to accept, refuse or switch (forward) an incoming
//! call, and whether to accept a permanent virtual circuit (PVC).
//!
//! A *port* is one WAN `--link`, and a *call* is X.25's request for a circuit. An *XOT gateway* is
//! a TCP peer that accepts X.25 over TCP.

use crate::wire::call::{self, X121};
use crate::wire::nlpid::Nlpid;
use crate::wire::pvc::{self, VERSION};
use crate::wire::x25::Modulo;
use crate::x25::{diagnostic, pvc_status};
use crate::{FlowControl, Limits, XotConfig};

/// What to do with a call that is not refused.
pub enum Admission {
    /// Forward the call to this XOT gateway.
    Switch(String),
    Accept {
        /// The protocol identifier in the call's user data.
        nlpid: Nlpid,
        /// Whether the circuit carries IPX, and so starts with the routers' IPXWAN handshake.
        for_ipx: bool,
        flow: FlowControl,
    },
}

/// Decides what to do with a Call Request. The error is the diagnostic code with which to clear
/// (refuse) the call.
pub fn admit_call(config: &XotConfig, call: &call::Setup, modulo: Modulo) -> Result<Admission, u8> {
    if !(config.allowed.is_empty() || config.allowed.contains(&call.calling)) {
        return Err(diagnostic::BAD_CALLING);
    }
    if let Some(target) = switch_target(config, call.called) {
        return Ok(Admission::Switch(target));
    }
    // Digits after the port's own address are a subaddress, and are accepted.
    if !(call.called.is_empty() || call.called.starts_with(&config.local)) {
        return Err(diagnostic::BAD_CALLED);
    }
    // A port with a PVC carries IPX only on that circuit, and accepts no calls for IPX.
    let (has_ipx, has_ip) = (
        config.ipx && config.permanent.is_none(),
        config.ipv4.is_some(),
    );
    // The call's user data starts with a network layer protocol identifier (NLPID). `Null` asks for
    // a multiplexed circuit, which can carry both IP and IPX.
    let (nlpid, for_ipx) = match Nlpid::split(call.user_data) {
        Some((nlpid @ (Nlpid::SnapIpx | Nlpid::Null), _)) if has_ipx => (nlpid, true),
        Some((nlpid @ (Nlpid::Ip | Nlpid::SnapIp | Nlpid::Null), _)) if has_ip => (nlpid, false),
        _ => return Err(diagnostic::UNKNOWN_PROTOCOL),
    };
    let asked = &call.facilities;
    let is_refused =
        asked.clear_only || (asked.reverse_charging && !config.accepts_reverse_charging);
    let flow = config.max_flow.grant(asked, modulo);
    let flow = (flow.filter(|_| !is_refused)).ok_or(diagnostic::BAD_FACILITY)?;
    Ok(Admission::Accept {
        nlpid,
        for_ipx,
        flow,
    })
}

/// The gateway to forward a call to, by longest prefix match. The port's own address counts as one
/// more prefix. Returns `None` if that address is the longest match, or if no prefix matches.
fn switch_target(config: &XotConfig, called: X121) -> Option<String> {
    let local = config.local;
    let own = (!local.is_empty()).then_some((local, None));
    let routes = config.switched.iter();
    let routes = routes
        .map(|(prefix, target)| (*prefix, Some(target)))
        .chain(own);
    let matching = routes.filter(|(prefix, _)| called.starts_with(prefix));
    let (_, target) = matching.max_by_key(|(prefix, _)| prefix.as_str().len())?;
    target.cloned()
}

/// Checks a PVC setup request against the configuration, and returns the status code for the
/// answer.
pub fn admit_pvc(config: &XotConfig, request: &pvc::Setup, modulo: Modulo) -> u8 {
    if request.version != VERSION || request.status != pvc_status::OK {
        return pvc_status::PROTOCOL_ERROR;
    }
    let Some(permanent) = config.permanent.as_ref().filter(|_| config.ipx) else {
        return pvc_status::NO_PVC;
    };
    let [own, peer] = permanent.ends();
    let has_same_interface =
        |a: pvc::End, b: pvc::End| a.interface.eq_ignore_ascii_case(b.interface);
    let pvc::Setup {
        initiator,
        responder,
        window,
        packet_size,
        ..
    } = *request;
    // In `window` and `packet_size`, index 0 has the peer's inbound limits, which must equal our
    // outbound limits. Index 1 has the other direction.
    let theirs =
        [0, 1].map(|direction| Limits::decode(packet_size[direction], window[direction], modulo));
    let FlowControl { inbound, outbound } = config.flow;
    if !has_same_interface(responder, own) {
        pvc_status::NO_INTERFACE
    } else if responder.channel != own.channel {
        pvc_status::NO_PVC
    } else if !has_same_interface(initiator, peer) || initiator.channel != peer.channel {
        pvc_status::MISMATCH
    } else if theirs.contains(&None) {
        pvc_status::FLOW_UNSUPPORTED
    } else if theirs != [Some(outbound), Some(inbound)] {
        pvc_status::FLOW_MISMATCH
    } else {
        pvc_status::OK
    }
}
