//! Tests each way to install ipxtap, and compatibility with earlier releases.

mod cargo;
mod compatibility;
mod fixture;
mod library;
mod package;
mod service;
