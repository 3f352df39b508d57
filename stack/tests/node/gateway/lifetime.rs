//! When a flow ends: timeouts, resets, and eviction from a full table.
//!
//! A flow is an entry in the gateway's translation table. `segment` takes the (source, destination)
//! ports, the flags, and the sequence and acknowledgment numbers. After `establish`, the next
//! sequence numbers are 101 for the kernel and 501 for the peer. `flows_after` advances the clock
//! by seconds, and counts the flows.

use super::*;

#[test]
fn a_flow_is_kept_for_days_while_open_and_for_a_minute_once_closed() {
    let (mut node, id) = outbound_only_gateway();
    node.establish(id, 4000);
    node.peer_sends(segment((80, 4000), FIN | ACK, 501, 101));
    node.kernel_sends(id, segment((4000, 80), FIN | ACK, 101, 502));
    assert_eq!(node.flows_after(24 * 3600), 1);
    node.peer_sends(segment((80, 4000), ACK, 502, 102));
    assert_eq!((node.flows_after(59), node.flows_after(1)), (1, 0));
    // The port is free again for the node's own TCP.
    node.connect_from(4000).unwrap();
}

#[test]
fn a_reset_that_the_kernel_challenges_does_not_end_a_flow() {
    let (mut node, id) = outbound_only_gateway();
    node.establish(id, 4000);
    // The kernel expects 501, so it answers the reset at 600 with a challenge ACK (RFC 5961).
    node.peer_sends(segment((80, 4000), ACK, 600, 101));
    node.peer_sends(segment((80, 4000), RST, 600, 0));
    node.kernel_sends(id, segment((4000, 80), ACK, 101, 501));
    assert_eq!(node.flows_after(3600), 1);
}

#[test]
fn a_blind_reset_does_not_end_an_idle_flow_and_an_exact_one_does() {
    let (mut node, id) = outbound_only_gateway();
    node.establish(id, 4000);
    node.peer_sends(segment((80, 4000), ACK, 1 << 30, 101));
    for seq in [500, 502, 1 << 30] {
        node.peer_sends(segment((80, 4000), RST, seq, 0));
        assert_eq!(node.flows_after(3600), 1);
    }
    node.peer_sends(segment((80, 4000), RST, 501, 0));
    assert_eq!(node.flows_after(60), 0);
}

#[test]
fn an_abort_resets_each_end_at_the_numbers_that_it_may_expect() {
    let (mut node, id) = outbound_only_gateway();
    node.establish(id, 4000);
    node.kernel_sends(id, segment((4000, 80), FIN | ACK, 101, 501));
    node.peer_gets();
    node.stack.gateways().abort(id);
    // The peer expects 102 if it has received the FIN, and 101 if it has not.
    let to_peer = [102, 101].map(|seq| segment((4000, 80), RST | ACK, seq, 501));
    assert_eq!(node.peer_gets(), to_peer);
    assert_eq!(
        node.kernel_gets(id),
        [segment((80, 4000), RST | ACK, 501, 102)]
    );
    assert!(node.stack.gateways().reap(id));
}

#[test]
fn a_segment_of_no_flow_is_reset() {
    let (mut node, id) = outbound_only_gateway();
    node.kernel_sends(id, segment((4000, 80), ACK, 101, 501));
    assert_eq!(
        node.kernel_gets(id),
        [segment((80, 4000), RST | ACK, 501, 101)]
    );
    assert_eq!(node.peer_gets(), []);
}

#[test]
fn a_syn_flood_fills_the_peers_part_of_the_table_but_evicts_no_connection() {
    let (mut node, id) = gateway(Reach::Published(vec![8080]));
    node.establish(id, 4000);
    for port in 1..=MAX_FLOWS as u16 + 100 {
        node.peer_sends(segment((port, 8080), SYN, 500, 0));
        assert_eq!(node.kernel_gets(id).len(), 1);
    }
    // One peer can fill only three quarters of the table.
    assert_eq!(node.flows_after(0), MAX_FLOWS as u64 / 4 * 3);
    assert_eq!(node.flows_after(60), 1);
    node.peer_sends(segment((80, 4000), ACK, 501, 101));
    assert_eq!(node.kernel_gets(id).len(), 1);
}

#[test]
fn a_full_table_evicts_and_resets_only_an_idle_connection() {
    let (mut node, id) = outbound_only_gateway();
    (0..MAX_FLOWS as u16).for_each(|n| node.establish(id, 4000 + n));
    let syn = segment((3000, 80), SYN, 100, 0);
    node.kernel_sends(id, syn.clone());
    assert_eq!(
        (node.peer_gets().len(), node.counter("gatewayOverflows")),
        (0, 1)
    );

    // After 300 idle seconds, a connection may be evicted.
    node.flows_after(300);
    node.kernel_sends(id, syn);
    let sent = node.peer_gets();
    assert_eq!((sent[0].source_port, sent[0].flags), (4000, RST | ACK));
    assert_eq!((sent[1].source_port, sent[1].flags), (3000, SYN));
    assert_eq!(
        node.kernel_gets(id),
        [segment((80, 4000), RST | ACK, 501, 101)]
    );
}

#[test]
fn a_syn_ack_that_is_repeated_or_renumbered_still_leads_to_an_open_flow() {
    for seq in [100, 9000] {
        let (mut node, id) = gateway(Reach::LastResort);
        node.peer_sends(segment((4000, 8080), SYN, 500, 0));
        node.kernel_gets(id);
        for seq in [100, seq] {
            node.kernel_sends(id, segment((8080, 4000), SYN | ACK, seq, 501));
            node.peer_sends(segment((4000, 8080), ACK, 501, seq + 1));
        }
        assert_eq!(node.flows_after(3600), 1);
    }
}
