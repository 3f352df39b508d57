//! SPX: ordered, reliable messages on IPX.
