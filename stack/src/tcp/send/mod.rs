//! The sending half of a connection: which bytes there are to send, and in what pieces.
//!
//! Start at [`Sender`], which holds the send buffer and the send sequence variables. [`Segmenter`]
//! cuts the data into segments and holds back small ones. [`Mss`] knows how large a segment may be.
//! [`Pacer`] limits the rate, if the program asks for that.

mod mss;
mod pacer;
mod segmenter;
mod sender;

pub use self::mss::{Mss, default_mss};
pub use self::pacer::Pacer;
pub use self::segmenter::Segmenter;
pub use self::sender::Sender;
