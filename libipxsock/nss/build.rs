//! Gives the module its SONAME, in which 2 is the version of glibc's NSS interface.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libnss_ipx.so.2");
}
