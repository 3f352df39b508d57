//! The ways to install, and what a release promises to the next.

mod cargo;
mod compatibility;
mod fixture;
mod library;
mod package;
mod service;
