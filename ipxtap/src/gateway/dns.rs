//! The DNS server for IPX names. It answers for `.ipx` names and for reverse lookups of
//! [stand-ins](crate::context::addresses), the IP addresses that represent IPX nodes. It forwards
//! no queries.
//!
//! IPX nodes advertise their names by SAP, the Service Advertising Protocol.

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use ipxcontrol::{Role, ipv6_stand_in, is_routed_through_node};
use ipxstack::address::Host;
use ipxstack::gateway::{Advertised, Answer};

use crate::context::addresses::Addresses;

/// The time to live of our records, in seconds. It is short because a name may move to another
/// node.
const TTL: u32 = 60;

/// Resolves a name, given without `.ipx`, from the sources that take precedence over SAP: the
/// node's own name and the label `ipx` (so `ipx.ipx` means this node), the configuration file's
/// `[hosts]` table, and names that spell out an IPX address (`NETWORK.NODE`).
pub(crate) type Resolve<'a> = &'a dyn Fn(&str) -> Option<Host>;

/// The sources from which one query is answered.
pub(crate) struct NameServer<'a> {
    pub addresses: &'a mut Addresses,
    pub resolve: Resolve<'a>,
}

impl NameServer<'_> {
    /// Answers one DNS message. With `may_wait`, an unknown name of the form `LABEL.ipx` gives
    /// [`Answer::Later`], so that SAP has time to find it.
    pub fn answer(&mut self, bytes: &[u8], advertised: Advertised, may_wait: bool) -> Answer {
        let is_query = |message: &Message| message.metadata.message_type == MessageType::Query;
        let Some(query) = Message::from_vec(bytes).ok().filter(is_query) else {
            return Answer::Never;
        };
        let mut response = Message::response(query.metadata.id, query.metadata.op_code);
        response.metadata.authoritative = true;
        response.metadata.recursion_desired = query.metadata.recursion_desired;
        // A resolver that gets no OPT record back concludes that the server lacks EDNS, and asks
        // again without one (RFC 6891 §7).
        response.edns = query.edns.as_ref().map(|_| Edns::new());
        match (query.metadata.op_code, &query.queries[..]) {
            (OpCode::Query, [question]) => {
                response.add_query(question.clone());
                match self.look_up(question, advertised) {
                    Ok(data) => {
                        let record = |data| Record::from_rdata(question.name().clone(), TTL, data);
                        response.add_answers(data.map(record));
                    }
                    Err(ResponseCode::NXDomain) if may_wait && may_be_advertised(question) => {
                        return Answer::Later;
                    }
                    Err(code) => response.metadata.response_code = code,
                }
            }
            (OpCode::Query, _) => response.metadata.response_code = ResponseCode::FormErr,
            _ => response.metadata.response_code = ResponseCode::NotImp,
        }
        response.to_vec().map_or(Answer::Never, Answer::Now)
    }

    /// Finds the record for `question`, or `None` if the name has no record of that type.
    /// `advertised` looks a name up in the SAP table. Names that are neither in `.ipx` nor a
    /// stand-in's reverse name get `REFUSED` instead of `NXDOMAIN`, so that the resolver tries its
    /// next server.
    fn look_up(
        &mut self,
        question: &Query,
        advertised: Advertised,
    ) -> Result<Option<RData>, ResponseCode> {
        if question.query_class() != DNSClass::IN {
            return Err(ResponseCode::Refused);
        }
        if let Ok(range) = question.name().parse_arpa_name() {
            let is_address = range.prefix_len() == range.max_prefix_len();
            if !is_routed_through_node(range.addr(), &[self.addresses.pool()]) {
                return Err(ResponseCode::Refused);
            }
            // A partial reverse name, such as `18.198.in-addr.arpa`, exists but has no records (RFC
            // 8020 §3.1).
            if !is_address {
                return Ok(None);
            }
            let node = (self.addresses.ipx_node(range.addr())).ok_or(ResponseCode::NXDomain)?;
            let name = Name::from_ascii(format!("{node}.ipx.")).or(Err(ResponseCode::ServFail))?;
            return Ok((question.query_type() == RecordType::PTR).then_some(RData::PTR(PTR(name))));
        }
        let name = question.name().to_ascii().to_ascii_lowercase();
        if name == "ipx." {
            return Ok(None);
        }
        let name = name.strip_suffix(".ipx.").ok_or(ResponseCode::Refused)?;
        let Some(Host::Ipx(node)) = (self.resolve)(name).or_else(|| Some(advertised(name)?.into()))
        else {
            return Err(ResponseCode::NXDomain);
        };
        Ok(match question.query_type() {
            RecordType::A => {
                let stand_in = self.addresses.lease(node, Role::Outbound);
                Some(RData::A(stand_in.or(Err(ResponseCode::ServFail))?.into()))
            }
            RecordType::AAAA => Some(RData::AAAA(ipv6_stand_in(node).into())),
            _ => None,
        })
    }
}

/// Whether SAP could still find the name. That requires a name of the form `LABEL.ipx`, which has
/// two labels.
fn may_be_advertised(question: &Query) -> bool {
    question.name().iter().count() == 2
}
