//! Unmodified servers and clients, and Linux's own TCP, talking to a node.

mod address_families;
mod any_program;
mod debian_defaults;
mod gateway;
mod http;
mod linux_peer;
mod nfs;
mod offloads;
mod servers;
mod whole_host;
