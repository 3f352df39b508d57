//! Builds `libipxsock.so` for `ipx` to carry inside itself.
//!
//! Neither `cargo run` nor `cargo install` gives a binary the shared library that it needs.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for source in [
        "libipxsock/control",
        "libipxsock/preload",
        "stack/address",
        "Cargo.toml",
        "Cargo.lock",
    ] {
        println!("cargo::rerun-if-changed=../{source}");
    }
    let (target, profile, out) = (
        env::var("TARGET")?,
        env::var("PROFILE")?,
        env::var("OUT_DIR")?,
    );
    // The build that runs this script holds the lock on its own target directory. This one lies
    // beside `build/`, so that checking, testing and building share it.
    let build = Path::new(&out)
        .ancestors()
        .find(|directory| directory.ends_with("build"));
    let directory = build
        .and_then(Path::parent)
        .unwrap_or(Path::new(&out))
        .join("embedded");

    let status = Command::new(env::var("CARGO")?)
        .args([
            "build",
            "--locked",
            "--package",
            "libipxsock",
            "--target",
            &target,
            "--target-dir",
        ])
        .arg(&directory)
        .args((profile == "release").then_some("--release"))
        // A `build-dir` in the user's configuration is locked too.
        .env("CARGO_BUILD_BUILD_DIR", &directory)
        // Under clippy, this would lint the library a second time.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()?;
    if !status.success() {
        return Err("libipxsock.so did not build".into());
    }

    let library = fs::read(directory.join(target).join(profile).join("libipxsock.so"))?;
    let mut hasher = DefaultHasher::new();
    hasher.write(&library);
    println!("cargo::rustc-env=LIBIPXSOCK_HASH={:016x}", hasher.finish());
    Ok(fs::write(Path::new(&out).join("libipxsock.so"), library)?)
}
