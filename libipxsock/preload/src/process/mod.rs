//! State that exists once per process. The central part is the descriptor [`table`].

pub mod daemon;
pub mod environment;
pub mod forks;
pub mod helper;
pub mod hidden;
pub mod policy;
pub mod table;
pub mod wait;
