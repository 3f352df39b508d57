//! The SPX header.
