//! Helpers that build packages and programs, and the checks that every installation must pass.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use ipxtests::{Lan, Namespace, Node, Run, built};

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The user and group that built this test. Builds run as them, because under sudo they, not root,
/// own cargo and its downloads.
fn build_user() -> (u32, u32) {
    let own = fs::metadata(std::env::current_exe().unwrap()).unwrap();
    (own.uid(), own.gid())
}

/// Makes a directory for [`run_as_build_user`] to write in.
pub fn make_build_directory(path: &Path) {
    let (user, group) = build_user();
    fs::create_dir_all(path).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    chown(path, Some(user), Some(group)).unwrap();
}

/// Runs a script in `directory` as the build user, with a timeout of 15 minutes. `$ROOT` is the
/// root of the repository.
pub fn run_as_build_user(directory: &Path, script: &str) -> String {
    let (user, group) = build_user();
    let mut command = Command::new("timeout");
    command.args(["900", "sh", "-ec", script]);
    command.current_dir(directory).env("ROOT", ROOT);
    let output = command.uid(user).gid(group).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    let (stdout, stderr) = (stdout.unwrap(), stderr.unwrap());
    assert!(output.status.success(), "{script}\n{stdout}{stderr}");
    stdout
}

/// The Debian package of the programs under test.
pub static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join("package");
    let _ = fs::remove_dir_all(&out);
    make_build_directory(&out);
    let script = format!(
        "DPKG_DEB_COMPRESSOR_LEVEL=0 \"$ROOT/tools/package\" --built '{}' .",
        built("ipx").with_file_name("").display()
    );
    let package = run_as_build_user(&out, &script).trim_end().into();
    assert_eq!(fs::read_dir(out).unwrap().count(), 1);
    package
});

/// Runs `ipx demo` from the given executable, as nobody and with no network.
pub fn check_demo(ipx: &Path) {
    let mut demo = Namespace::without_loopback().command("setpriv");
    demo.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    let said = demo.arg(ipx).arg("demo").succeeds();
    assert!(said.contains("HTTP/1.0 200 OK"), "{said}");
    assert!(said.contains("came back intact"), "{said}");
}

/// Starts node 1 from the given executable.
pub fn installed_node(lan: &Lan, ipxtap: &Path) -> Node {
    let mut daemon = lan.host.command(ipxtap);
    daemon.args(lan.daemon(1).get_args());
    lan.start(1, daemon.args(["--link", "tap:tap1,network=2a,bridge=br0"]))
}

/// Starts node 2, where a server answers "hello" at [`PAGE`].
pub fn web_server(lan: &Lan) -> (Node, ipxtests::Process) {
    let node = lan.node(2);
    let mut server = node.run(&["python3", "-u", "-m", "http.server", "-d"]);
    server.arg(lan.file("www/index.html", "hello").with_file_name(""));
    (node, server.start().wait_for("Serving HTTP"))
}

pub const PAGE: &str = "http://2a.020000000002.ipx:8000/";

/// Appends `run` and a download of [`PAGE`] to an `ipx` command, runs it, and returns the path of
/// the library that it preloaded.
pub fn fetch_with(ipx: &mut Command) -> PathBuf {
    let script = format!("curl -sS {PAGE} && printf %s \"$LD_PRELOAD\"");
    let said = ipx.args(["run", "--", "sh", "-c", &script]).succeeds();
    said.strip_prefix("hello").expect(&said).into()
}

/// Where root's `ipx` unpacks the library.
pub const CACHE: &str = "/var/cache/ipxtap";

/// A command for the given `ipx` on `node`, with the test's directory `cache` mounted at [`CACHE`].
pub fn ipx_with_cache(lan: &Lan, node: &Node, ipx: &Path) -> Command {
    let mut command = node.host.shell(include_str!("programs/with_cache.sh"));
    command.arg("sh").arg(lan.path("cache")).arg(ipx);
    command.env("IPX_CONTROL", &node.control);
    command
}

/// Checks the library's exported symbols and SONAME. An extra symbol could override a program's own
/// function, and a missing one would break programs that use it.
pub fn check_exports(library: &Path) {
    let mut nm = Command::new("nm");
    nm.args(["--dynamic", "--defined-only", "--format=just-symbols"]);
    let exported = nm.arg(library).env("LC_ALL", "C").succeeds();
    assert_eq!(exported, include_str!("../../data/exports.txt"));

    let headers = Command::new("objdump").arg("-p").arg(library).succeeds();
    let soname = headers.lines().find(|line| line.contains("SONAME"));
    assert!(soname.unwrap().ends_with(" libipxsock.so.0"), "{headers}");
}
