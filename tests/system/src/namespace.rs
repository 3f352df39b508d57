//! Network and mount namespaces that act as a separate host.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::Pid;

use crate::Run;

/// A network namespace with only loopback, and a mount namespace with an empty `/run`. The kernel
/// frees them once this value is dropped and their last process has exited.
#[derive(Clone)]
pub struct Namespace(Arc<[File; 2]>);

impl Default for Namespace {
    fn default() -> Self {
        let namespace = Self::without_loopback();
        namespace.shell("ip link set lo up").succeeds();
        namespace
    }
}

impl Namespace {
    /// A namespace whose loopback is down, as after `unshare -n`.
    pub fn without_loopback() -> Self {
        // `unshare` moves the calling thread, so call it on a temporary thread.
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
                .expect("these tests need root: use tests/run");
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
            mount(
                Some("tmpfs"),
                "/run",
                Some("tmpfs"),
                MsFlags::empty(),
                Some("mode=755"),
            )
            .unwrap();
            ["net", "mnt"].map(|kind| File::open(format!("/proc/thread-self/ns/{kind}")).unwrap())
        };
        Self(Arc::new(thread::spawn(make).join().unwrap()))
    }

    /// A path for the network namespace, which `ip` accepts after `netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0[0].as_raw_fd())
    }

    /// A command that runs in the namespace, in `/`, with a clean environment.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .env("RUST_BACKTRACE", "1");
        let files = self.0.clone();
        // SAFETY: between `fork` and `exec` the hook makes two system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                Ok(files
                    .iter()
                    .try_for_each(|file| setns(file, CloneFlags::empty()))?)
            })
        };
        command
    }

    /// A shell script that runs in the namespace, and stops at its first error. The first argument
    /// added to the command becomes `$0`.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        command
    }

    /// The fields of `/proc/PID/stat` for each process in the namespace. Field 0 is the process id,
    /// and field 1 is the name in parentheses.
    pub fn processes(&self) -> Vec<Vec<String>> {
        let network = fs::read_link(self.path()).unwrap();
        let all = fs::read_dir("/proc")
            .unwrap()
            .map(|entry| entry.unwrap().path());
        all.filter(|process| fs::read_link(process.join("ns/net")).is_ok_and(|its| its == network))
            .filter_map(|process| fs::read_to_string(process.join("stat")).ok())
            .map(|stat| stat.split_whitespace().map(Into::into).collect())
            .collect()
    }

    /// The process ids of the keepers in the namespace. `ipx run` starts a keeper beside each
    /// program, to restore the program's sockets after a restart of the daemon.
    pub fn keepers(&self) -> Vec<Pid> {
        (self.processes().iter())
            .filter(|stat| stat[1] == "(ipx-keeper)")
            .map(|stat| Pid::from_raw(stat[0].parse().unwrap()))
            .collect()
    }

    /// Runs `work` on a thread in the network namespace. Sockets and devices that it opens belong
    /// to that namespace, even after it returns.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(&self.0[0], CloneFlags::CLONE_NEWNET).unwrap();
                work()
            });
            inside
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
