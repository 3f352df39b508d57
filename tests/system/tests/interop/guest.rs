//! [`Guest`], a Debian system in QEMU, made from the files that `tests/build-guest` has built.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipxtests::{Lan, Process, Run, built, eventually};

/// How long a boot or one command may take. The guest's CPU is emulated, so that the tests need no
/// KVM, and it is many times slower than the machine's.
const TIMEOUT: Duration = Duration::from_secs(600);

/// The program in the guest that runs the test's commands. A test that needs no systemd can use it
/// as `init`, and the guest then boots in a few seconds.
pub const AGENT: &str = "/usr/local/bin/agent";

/// A file in `target/guest`.
pub fn guest_file(name: &str) -> PathBuf {
    let path = built("ipx").with_file_name("../guest").join(name);
    (path.canonicalize()).unwrap_or_else(|_| panic!("{name} is not built: use tests/interop"))
}

/// Adds an executable file at `path` to the disk of the guest that will boot on `lan`.
pub fn add_file(lan: &Lan, path: &str, contents: impl AsRef<[u8]>) {
    let file = lan.file(&format!("guest-files{path}"), contents);
    fs::set_permissions(file, Permissions::from_mode(0o755)).unwrap();
}

/// A running guest. Dropping it kills QEMU.
///
/// | In the guest | Outside |
/// |---|---|
/// | `eth0` | The LAN's bridge. Its frames are recorded in the test's file `eth0.pcap`. |
/// | `eth1` | A TAP device that leads nowhere. Its frames are recorded in `eth1.pcap`. |
/// | `ttyS0` | The console, which is printed if the test fails |
/// | `ttyS1` | The test's connection to the agent |
/// | `ttyS2` | The pseudo-terminal [`Guest::serial_line`] |
pub struct Guest {
    qemu: Process,
    agent: BufReader<UnixStream>,
}

impl Guest {
    /// Boots with `init` as the first process, and waits until the agent runs. If the test has
    /// added the program `/set-up`, it runs first, in a chroot of the guest's disk.
    pub fn boot(lan: &Lan, init: &str) -> Self {
        add_file(lan, AGENT, include_str!("programs/agent.sh"));
        let mut make_disk = lan.host.shell(include_str!("programs/make_disk.sh"));
        make_disk.arg("sh").arg(guest_file("root.tar"));
        make_disk
            .args([lan.path("guest-files"), lan.path("disk")])
            .succeeds();
        let plug_in = "for tap in guest-eth0 guest-eth1; do ip tuntap add $tap mode tap; ip link set $tap up; done
                       ip link set guest-eth0 master br0";
        lan.host.shell(plug_in).succeeds();

        let listener = UnixListener::bind(lan.path("agent")).unwrap();
        // QEMU prints this label with the path of the third serial port's pseudo-terminal.
        let qemu = start_qemu(lan, init).wait_for("(label serial2)");
        listener.set_nonblocking(true).unwrap();
        let mut agent = None;
        eventually("QEMU connects", || {
            agent = listener.accept().ok();
            agent.is_some()
        });
        let (agent, _) = agent.unwrap();
        agent.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut guest = Self {
            qemu,
            agent: BufReader::new(agent),
        };
        guest.await_success("booting");
        guest
    }

    /// Runs one line of shell, requires success, and returns its stdout and stderr, trimmed.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        writeln!(self.agent.get_mut(), "{command}").unwrap();
        self.await_success(command)
    }

    #[track_caller]
    fn await_success(&mut self, what: &str) -> String {
        let mut output = String::new();
        for line in (&mut self.agent).lines().map_while(Result::ok) {
            if let Some(status) = line.strip_prefix("agent: exit ") {
                assert_eq!(status, "0", "{what}\n{output}");
                return output.trim().into();
            }
            output += &format!("{line}\n");
        }
        panic!("the guest stopped or timed out: {what}\n{output}");
    }

    /// The path of the pseudo-terminal at the other end of the guest's `/dev/ttyS2`.
    pub fn serial_line(&self) -> String {
        let said = String::from_utf8(self.qemu.stdout()).unwrap();
        let path = said
            .split_whitespace()
            .find(|it| it.starts_with("/dev/pts/"));
        path.expect(&said).into()
    }

    /// Has systemd shut the guest down, and returns all that was written to the console.
    pub fn power_off(mut self) -> String {
        writeln!(self.agent.get_mut(), "systemctl poweroff").unwrap();
        std::io::copy(&mut self.agent, &mut std::io::sink()).expect("the guest powers off");
        self.qemu.finish().stderr
    }
}

fn start_qemu(lan: &Lan, init: &str) -> Process {
    let unpacked = guest_file("qemu/usr");
    let mut qemu = lan.host.command(unpacked.join("bin/qemu-system-x86_64"));
    qemu.env(
        "QEMU_MODULE_DIR",
        unpacked.join("lib/x86_64-linux-gnu/qemu"),
    );
    for firmware in ["share/qemu", "share/seabios"] {
        qemu.arg("-L").arg(unpacked.join(firmware));
    }
    qemu.args(
        "-accel tcg -cpu qemu64,+rdrand -m 512 -nodefaults -display none -no-reboot".split(' '),
    );
    qemu.arg("-kernel").arg(guest_file("vmlinuz"));
    qemu.arg("-initrd").arg(guest_file("initrd"));
    qemu.arg("-append").arg(format!(
        "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests net.ifnames=0 \
         systemd.journald.forward_to_console=1 next_init={init}"
    ));
    let option = |prefix: &str, path: &Path| format!("{prefix}{}", path.display());
    qemu.args([
        "-drive",
        &option("format=raw,if=virtio,cache=unsafe,file=", &lan.path("disk")),
    ]);
    for card in ["eth0", "eth1"] {
        // With vnet_hdr, QEMU would record a virtio header before each frame.
        let tap = format!("tap,id={card},ifname=guest-{card},script=no,downscript=no,vnet_hdr=off");
        qemu.args(["-netdev", &tap]);
        let recorder = format!("filter-dump,id={card}-pcap,netdev={card},maxlen=256,file=");
        qemu.args(["-device", &format!("virtio-net-pci,netdev={card},romfile=")]);
        qemu.args([
            "-object",
            &option(&recorder, &lan.path(&format!("{card}.pcap"))),
        ]);
    }
    qemu.args(["-chardev", "file,id=console,path=/dev/stderr,append=on"]);
    qemu.args(["-serial", "chardev:console"]);
    qemu.args([
        "-serial",
        &option("unix:", &lan.path("agent")),
        "-serial",
        "pty",
    ]);
    qemu.start()
}
