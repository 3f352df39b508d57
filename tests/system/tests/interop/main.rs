//! Tests against software that is too large for `tests/run`. `tests/interop` runs them.

mod wine;
