//! What there is once in a process.

pub mod forks;
pub mod hidden;
pub mod policy;
pub mod session;
pub mod table;
pub mod wait;
