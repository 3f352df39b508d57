//! The links that join IPX networks.
