//! Child processes, for which `ipx run` chooses again between its two methods: the preload library,
//! or a network namespace with a gateway.

use super::*;

#[test]
fn the_method_is_chosen_again_at_every_exec() {
    let host = Host::new(&[]);
    let exec = host.lan.compile("exec", &["-Wno-nonnull"]);
    let (dynamic, r#static) = (host.build("gcc"), host.build("musl-gcc -static"));
    let calls = "execve execv execvp execvpe execl execlp execle fexecve execveat memfd \
                 syscall syscall_at posix_spawn posix_spawnp system popen vfork";
    for call in calls.split(' ') {
        for program in [&dynamic, &r#static] {
            assert_gets(
                host.run(true, &[]).arg(&exec).arg(call).arg(program),
                SERVERS[0],
            );
        }
    }
    for server in SERVERS {
        let script = ["sh", "-c", r#"env -i "$0" "$@" && exit"#];
        assert_gets(host.run(false, &script).arg(&r#static), server);
    }

    // The child keeps its process id, its `argv[0]`, its exit status and other preloaded libraries.
    let script = r#"echo $$; exec -a sh busybox -c 'echo $$; exit 42'"#;
    let ran = host.run(true, &["bash", "-c", script]).start().finish();
    let ids = String::from_utf8(ran.stdout).unwrap();
    assert_eq!((ran.status.code(), ids.lines().count()), (Some(42), 2));
    assert_eq!(ids.lines().next(), ids.lines().last());
    let environment = host
        .run(true, &["env", "-i", "LD_PRELOAD=libm.so.6", "env"])
        .succeeds();
    assert!(environment.contains(".so:libm.so.6\n"), "{environment}");
    // An empty `IPX_RUN` tells the library to add nothing to a child's environment.
    assert_eq!(
        host.run(true, &["env", "-i", "IPX_RUN=", "env"]).succeeds(),
        "IPX_RUN=\n"
    );
}

#[test]
fn static_children_share_published_ports_and_run_without_a_daemon() {
    let host = Host::new(&[]);
    let program = host.build("gcc -static");
    let script =
        r#"busybox sh -c 'echo >&2 up; exec sleep 600' & read -r line; exec "$0" beta.ipx 8000"#;
    let mut command = host.run(true, &["--publish", "80", "sh", "-c", script]);
    let mut script = command
        .arg(&program)
        .start_with(Stdio::piped())
        .wait_for("up");
    drop(script.stdin());
    assert!(script.succeeds().ends_with(b"beta.ipx"));

    let script = r#"IPX_CONTROL=/run/none exec "$0" router 8001"#;
    let got = host
        .run(true, &["sh", "-c", script])
        .arg(&program)
        .start()
        .finish();
    assert!(got.stdout.ends_with(b"router"), "{}", got.stderr);
    assert!(
        got.stderr
            .contains("runs without IPX: no daemon is listening")
    );
}

#[test]
fn a_child_that_is_refused_a_gateway_keeps_its_ip_and_leaks_nothing() {
    let host = Host::new(&[]);
    // The daemon gives this user no port under 1024.
    let child = |command: &[&str]| {
        let arguments = [&["--publish", "80", "env", "busybox"], command].concat();
        host.run(false, &arguments).start().finish()
    };
    let got = child(&["wget", "-qO-", "router:8001/page"]);
    assert_eq!(got.stdout, b"router", "{}", got.stderr);
    assert!(got.stderr.contains("it has no IPX"), "{}", got.stderr);
    // Packets for a stand-in, here beta's, must not leave by the default route.
    let said = child(&["ip", "route", "get", "198.19.145.140"]).stderr;
    assert!(said.contains("No route to host"), "{said}");
}

#[test]
fn a_program_in_a_namespace_can_use_ipx_run_itself() {
    let host = Host::new(&[]);
    let mut nested = host.run(true, &["--no-preload", "env"]);
    nested.arg(built("ipx")).args(["run", "--netns"]);
    assert_gets(nested.arg(host.build("gcc -static")), SERVERS[0]);
}
