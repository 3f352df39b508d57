//! Programs whose libraries or compiler flags change how they reach the C library.

use ipxtests::{Lan, Run};

/// Starts a libuv echo server on two nodes, and returns the output of a libuv client on node 1 that
/// sends to `host`.
fn ask_libuv_echo(host: &str) -> String {
    let lan = Lan::default();
    let nodes = [lan.node(1), lan.node(2)];
    let program = lan.compile("libuv_echo", &["-luv"]);
    let _echoes =
        (nodes.each_ref()).map(|node| node.run(&[]).arg(&program).start().wait_for("listening"));
    nodes[0].run(&[]).arg(&program).arg(host).succeeds()
}

fn answers_from(address: &str) -> String {
    format!("a from {address}\nb from {address}\nc from {address}\n")
}

#[test]
fn libuv_exchanges_udp_over_loopback() {
    assert_eq!(ask_libuv_echo("127.0.0.1"), answers_from("127.0.0.1"));
}

#[test]
fn libuv_exchanges_udp_with_a_node() {
    let said = ask_libuv_echo("2a.020000000002.ipx");
    // This address is node 2's stand-in.
    assert_eq!(said, answers_from("198.19.145.140"));
}

#[test]
fn the_library_fits_on_the_smallest_stack_of_a_thread() {
    let lan = Lan::default();
    let node = lan.node(1);
    // Lazy binding would take several more kilobytes of stack, depending on the processor.
    let program = lan.compile("small_stack", &["-Wl,-z,now"]);
    for family in ["4", "6"] {
        let mut command = node.ipx(&["run", "--only-ipx"]);
        command
            .arg(&program)
            .args([family, &node.name(), "busybox"]);
        assert!(command.succeeds().ends_with("finished\n"));
    }
}

#[test]
fn a_sandbox_like_a_browsers_can_use_its_unix_sockets() {
    let lan = Lan::default();
    let program = lan.compile("sandboxed", &[]);
    assert_eq!(lan.node(1).run(&[]).arg(program).succeeds(), "survived\n");
}

#[test]
fn a_sandbox_can_execute_a_program_that_must_not_use_sockets() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/exec_under_seccomp.py");
    let mut sandbox = node.run(&["python3", "-c", script, "sockets"]);
    let child = ["sh", "-c", "echo survived | cat"];
    assert_eq!(sandbox.args(child).succeeds(), "survived\n");
}

#[test]
fn system_does_not_put_the_library_back_in_a_sandbox() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/exec_under_seccomp.py");
    let mut sandbox = node.run(&["python3", "-c", script, "sockets"]);
    let code = "import os; os.environ.clear(); os.system('echo survived')";
    let child = ["python3", "-S", "-c", code];
    assert_eq!(sandbox.args(child).succeeds(), "survived\n");
}

#[test]
fn the_child_of_a_sandbox_that_allows_sockets_can_use_the_node() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/exec_under_seccomp.py");
    let mut sandbox = node.run(&["python3", "-c", script, "nothing"]);
    let code = include_str!("programs/talk_to_own_node.py");
    let child = ["python3", "-c", code, &node.name()];
    assert_eq!(sandbox.args(child).succeeds(), "tcp\nudp\n");
}

#[test]
fn an_inherited_filter_does_not_kill_a_program_that_is_short_of_descriptors() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/exec_under_seccomp.py");
    let server = include_str!("programs/bind_under_low_limit.py");
    let mut sandbox = node.run(&["python3", "-c", script, "shared_descriptors"]);
    let child = ["python3", "-c", server];
    assert_eq!(sandbox.args(child).succeeds(), "survived\n");
}

#[test]
fn a_program_with_address_sanitizer_runs_and_is_still_checked() {
    let lan = Lan::default();
    let node = lan.node(1);
    let program = lan.compile("sanitized", &["-fsanitize=address"]);
    // Also start the program through `env`, where `ipx run` cannot inspect its executable.
    for wrapper in [&[][..], &["env"]] {
        for host in ["127.0.0.1", &node.name()] {
            let run = |size| {
                let mut command = node.run(wrapper);
                command.arg(&program).args(["4", host, size]).start()
            };
            // The program reads 9 bytes into a heap block of this size.
            assert_eq!(run("9").succeeds(), b"finished\n");
            let report = run("4").fails(1);
            assert!(report.contains("heap-buffer-overflow"), "{report}");
        }
    }
}
