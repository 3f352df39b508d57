//! Hostile neighbours: in each test, one peer or program takes all that it can of a table or queue
//! that is shared, and a well-behaved one must keep its service.
//!
//! `paths.rs` has the same tests for TCP's memory.

mod gateway;
mod link_queues;
mod network;
mod receive_queues;
mod tables;
