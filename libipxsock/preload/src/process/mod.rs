//! What there is once in a process.

pub mod daemon;
pub mod forks;
pub mod hidden;
pub mod policy;
pub mod table;
pub mod wait;
