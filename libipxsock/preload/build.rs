//! Gives the library its SONAME.

use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

/// The SONAME's number changes only if a program that was linked with an earlier release would
/// break.
const SONAME: &str = "libipxsock.so.0";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{SONAME}");
    // The C library's stdio and its fork handlers point into this library, so `dlclose` must not
    // unload it.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");

    // A program that is linked in the target directory looks for the library there under its
    // SONAME, so create that name as a symbolic link.
    let out = PathBuf::from(std::env::var_os("OUT_DIR").unwrap_or_default());
    if let Some(build) = out.ancestors().find(|parent| parent.ends_with("build"))
        && let Err(error) = symlink("libipxsock.so", build.with_file_name(SONAME))
        && error.kind() != ErrorKind::AlreadyExists
    {
        println!("cargo::warning=cannot link {SONAME} to libipxsock.so: {error}");
    }
}
