//! Runs child processes, captures their output, and kills them when the test ends.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::eventually;

/// A running program, with its output in files. Dropping it kills its process group.
pub struct Process {
    command: String,
    child: Child,
    is_reaped: bool,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// The exit status and output of a program that has ended.
pub struct Finished {
    /// The exit status.
    pub status: ExitStatus,
    /// Everything written to stdout.
    pub stdout: Vec<u8>,
    /// Everything written to stderr.
    pub stderr: String,
}

/// Ways to run a [`Command`] in a test.
pub trait Run {
    /// Starts the command with this stdin.
    fn start_with(&mut self, stdin: impl Into<Stdio>) -> Process;

    /// Starts the command with an empty stdin.
    fn start(&mut self) -> Process {
        self.start_with(Stdio::null())
    }

    /// Starts the command with `input` in a file as its stdin.
    fn start_with_input(&mut self, input: &[u8]) -> Process {
        let mut file: File = tempfile::tempfile().unwrap();
        file.write_all(input).and_then(|()| file.rewind()).unwrap();
        self.start_with(file)
    }

    /// Runs the command, requires success, and returns its stdout as text.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        String::from_utf8_lossy(&self.start().succeeds()).into_owned()
    }
}

impl Run for Command {
    fn start_with(&mut self, stdin: impl Into<Stdio>) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        self.stdin(stdin)
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        let command = format!("{self:?}");
        let child = self
            .process_group(0)
            .spawn()
            .unwrap_or_else(|error| panic!("{command}: {error}"));
        Process {
            command,
            child,
            is_reaped: false,
            stdout,
            stderr,
        }
    }
}

impl Process {
    /// The process id.
    pub fn id(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Sends the process a signal.
    pub fn signal(&self, signal: Signal) {
        kill(self.id(), signal).unwrap();
    }

    /// Takes the pipe to the process's stdin. It must have been started with one.
    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// The process's stdout so far.
    pub fn stdout(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap()
    }

    /// The process's stderr so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Whether the process is still running. This does not reap it, so its id cannot be reused.
    pub fn is_running(&self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.id()), flags) == Ok(WaitStatus::StillAlive)
    }

    /// Waits until the process has printed `text` on stdout or stderr. Panics if it exits first.
    #[track_caller]
    pub fn wait_for(self, text: &str) -> Self {
        eventually(&format!("{} says {text:?}", self.command), || {
            let was_running = self.is_running();
            let has_said = self.stderr().contains(text)
                || String::from_utf8_lossy(&self.stdout()).contains(text);
            assert!(
                has_said || was_running,
                "{} ended without saying {text:?}",
                self.command
            );
            has_said
        });
        self
    }

    /// Waits for the process to exit.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        eventually(&format!("{} ends", self.command), || !self.is_running());
        Finished {
            status: self.reap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    /// Waits for the process to exit, requires success, and returns its stdout.
    #[track_caller]
    pub fn succeeds(self) -> Vec<u8> {
        let (command, finished) = (self.command.clone(), self.finish());
        assert!(
            finished.status.success(),
            "{command}: {}\n{}",
            finished.status,
            finished.stderr
        );
        finished.stdout
    }

    /// Waits for the process to exit, requires the exit code `code`, and returns its stderr.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        let (command, finished) = (self.command.clone(), self.finish());
        assert_eq!(
            finished.status.code(),
            Some(code),
            "{command}\n{}",
            finished.stderr
        );
        finished.stderr
    }

    fn reap(&mut self) -> ExitStatus {
        let _ = killpg(self.id(), Signal::SIGKILL);
        self.is_reaped = true;
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !self.is_reaped {
            self.reap();
        }
        if std::thread::panicking() {
            eprintln!("--- stderr of {}\n{}", self.command, self.stderr());
        }
    }
}
