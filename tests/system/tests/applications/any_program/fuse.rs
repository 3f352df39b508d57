//! FUSE mounts by a program that `ipx run` has put in its own namespaces. The process `ipx-relay`
//! stays outside them, and runs `fusermount` for the program, so that the host sees the mount.

use super::*;

#[test]
fn the_relay_runs_fusermount_only_for_the_programs_own_mount_namespace() {
    let host = Host::new(&["--gateway", "ipx0"]);
    let ask = [
        "python3",
        "-c",
        include_str!("../programs/ask_fuse_relay.py"),
    ];
    let script = ["--no-preload", "sh", "-c", r#""$@"; read -r line"#, "sh"];
    let mut command = host.run(true, &[&script[..], &ask].concat());
    let program = command.start_with(Stdio::piped()).wait_for("status");
    let inside = String::from_utf8(program.stdout()).unwrap();
    assert!(
        inside.contains("version") && inside.ends_with("status [0]\n"),
        "{inside}"
    );
    // This process has the same user and network namespace as the program, as one in a container
    // might, but another mount namespace. The relay sends it no exit status.
    let mut outside = host.alpha.host.command(ask[0]);
    assert_eq!(outside.args(&ask[1..]).succeeds(), "status []\n");
}

#[test]
fn an_rclone_mount_is_visible_outside_and_ends_when_it_is_unmounted() {
    let host = Host::new(&[]);
    let outside = &host.alpha.host;
    for (is_root, propagation) in [(true, "private"), (false, "private"), (false, "shared")] {
        let user = if is_root { 0 } else { USER };
        let script = format!("install -d -o {user} /run/mnt; mount --make-{propagation} /run");
        outside.shell(&script).succeeds();
        let as_user = |script: &str| {
            let mut command = outside.command("setpriv");
            command.args([format!("--reuid={user}"), format!("--regid={user}")]);
            command
                .args(["--clear-groups", "sh", "-c", script])
                .start()
                .finish()
        };
        let mount = [
            "rclone",
            "--config=",
            "mount",
            "--http-url=http://beta.ipx:8000",
            ":http:",
            "/run/mnt",
        ];
        let mut rclone = host.run(is_root, &mount);
        rclone.env("HOME", "/run");
        let rclone = rclone.start();
        eventually("the mount is visible", || {
            as_user("cat /run/mnt/page").stdout == b"beta.ipx"
        });
        let inside = format!("/proc/{}/mountinfo", rclone.id());
        eventually("rclone sees its mount", || {
            fs::read_to_string(&inside).unwrap().contains("/run/mnt")
        });
        match is_root {
            true => rclone.signal(Signal::SIGTERM),
            false => assert!(as_user("fusermount -u /run/mnt").status.success()),
        }
        rclone.finish();
        assert!(
            !outside
                .shell("cat /proc/self/mounts")
                .succeeds()
                .contains("/run/mnt")
        );
    }

    // For root, libfuse calls `mount` itself and bypasses the relay, so `ipx run` warns of that.
    let program = host.build("gcc -Wl,--no-as-needed -l:libfuse3.so.3");
    let ran = host
        .run(true, &["--no-preload"])
        .arg(program)
        .args(["beta.ipx", "8000"])
        .start()
        .finish();
    assert!(
        ran.stderr
            .contains("no other program will see its FUSE mounts"),
        "{}",
        ran.stderr
    );
}
