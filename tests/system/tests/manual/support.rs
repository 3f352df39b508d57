//! Helpers that the other modules share.

use std::path::Path;

use libtest_mimic::Trial;

/// Makes a test from a function that fails by panicking.
pub fn trial(name: String, test: impl FnOnce() + Send + 'static) -> Trial {
    Trial::test(format!("manual::{name}"), || {
        test();
        Ok(())
    })
}

/// The root of the repository.
pub fn checkout() -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.ancestors().nth(2).unwrap()
}

pub fn has_extension(file: &Path, extension: &str) -> bool {
    file.extension().is_some_and(|own| own == extension)
}
