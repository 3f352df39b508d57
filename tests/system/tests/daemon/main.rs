//! The daemon as a process: start, stop and restart, access control, resource faults and floods.

mod bad_descriptors;
mod endurance;
mod faults;
mod floods;
mod killed_daemon;
mod lifecycle;
mod low_ports;
mod memory;
mod old_clients;
mod restart;
mod stopped_daemon;
mod users;
