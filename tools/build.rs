//! Builds the preload library `libipxsock.so`, so that `ipx` can embed it.
//!
//! `ipx run` needs the shared library, but neither `cargo run` nor `cargo install` provides one
//! alongside a binary.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for source in [
        "libipxsock/control",
        "libipxsock/executable",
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
    // The outer build holds the lock on its target directory, so the nested build needs another
    // directory. `OUT_DIR` is below `target/PROFILE/build/`, and varies between `cargo check`,
    // `test` and `build`. They can all share `target/PROFILE/embedded/`.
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
        // A `build-dir` in the user's configuration is also locked by the outer build, so override
        // it.
        .env("CARGO_BUILD_BUILD_DIR", &directory)
        // Under clippy, this variable would make the nested build lint the library a second time.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()?;
    if !status.success() {
        return Err("libipxsock.so did not build".into());
    }

    let library = fs::read(directory.join(target).join(profile).join("libipxsock.so"))?;
    // `ipx run` puts this hash in the file name of the copy that it unpacks.
    let mut hasher = DefaultHasher::new();
    hasher.write(&library);
    println!("cargo::rustc-env=LIBIPXSOCK_HASH={:016x}", hasher.finish());
    Ok(fs::write(Path::new(&out).join("libipxsock.so"), library)?)
}
