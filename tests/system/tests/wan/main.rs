//! System tests of wide-area links, with the real daemon, real programs and tshark.

mod daemon;
mod dial_up;
mod fetch;
mod recording;
mod relay;
mod sites;
mod tshark;
