//! Makes a link worse on purpose, as Linux's netem does: loss, delay, reordering and so on.
//!
//! An [`Impairment`] holds the settings. Start with [`DelayQueue`], which applies them to the
//! frames of one direction, and which the simulator's network uses too. `wrapper.rs` puts one such
//! queue in each direction between a link and its device.

mod queue;
mod settings;
mod wrapper;

pub use self::queue::{DelayQueue, PushOutcome};
pub use self::settings::Impairment;
pub(crate) use self::wrapper::ImpairedLink;
