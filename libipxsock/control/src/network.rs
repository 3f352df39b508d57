//! What clients ask about the networks that a node is on.

use serde::{Deserialize, Serialize};

/// A request about links, routes or services.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NetworkRequest {}

/// Its answer, which may be as long as [`MAX_MESSAGE`](crate::MAX_MESSAGE).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NetworkReply {}
