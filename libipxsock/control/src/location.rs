//! The path of the control socket: the Unix socket on which the daemon listens for its clients.

use std::env;
use std::path::{Path, PathBuf};

/// The variable that names the control socket.
pub const VARIABLE: &str = "IPX_CONTROL";

/// The path of the control socket in a directory for run-time files, such as `/run`.
pub fn under(runtime: &Path) -> PathBuf {
    runtime.join("ipxtap/control")
}

/// The default control socket of a daemon that root runs.
pub fn system() -> PathBuf {
    under(Path::new("/run"))
}

/// Reads an environment variable that holds a path. An empty value counts as unset.
pub fn path_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}

/// Where a client finds the daemon: `$IPX_CONTROL`, else under `$XDG_RUNTIME_DIR` if a control
/// socket exists there, else under `/run`. `variable` looks up an environment variable, as
/// [`path_variable`] does.
pub fn find(variable: impl Fn(&str) -> Option<PathBuf>) -> PathBuf {
    let per_user = || variable("XDG_RUNTIME_DIR").map(|runtime| under(&runtime));
    let exists = |path: &PathBuf| path.exists();
    variable(VARIABLE)
        .or_else(|| per_user().filter(exists))
        .unwrap_or_else(system)
}
