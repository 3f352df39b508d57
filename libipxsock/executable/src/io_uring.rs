//! Recognises a program that uses io_uring, whose requests bypass the preload library. `ipx run`
//! must know this before the program starts, so the test is a heuristic on the executable file.

use elf::abi::EM_X86_64;

use crate::elf_file::{Elf, contains};

/// The system call numbers of `io_uring_setup` and `io_uring_enter`.
const CALLS: [u32; 2] = [425, 426];

/// The x86-64 opcodes that load a constant into `eax` or `edi`: `eax` holds the call's number for a
/// `syscall` instruction, and `edi` holds it for libc's `syscall` function.
const LOAD_CALL_NUMBER: [u8; 2] = [0xb8, 0xbf];

/// `mov $IORING_OFF_SQES, %r9d`, which loads the offset argument for the `mmap` of a submission
/// queue.
const LOAD_QUEUE_OFFSET: [u8; 6] = [0x41, 0xb9, 0, 0, 0, 0x10];

pub(super) fn is_used_by(elf: &Elf) -> bool {
    elf.imports("liburing") || may_need_it_for_sockets(elf) && makes_its_system_calls(elf)
}

/// Whether the program imports socket functions but not epoll. A program that imports epoll, as
/// those with libuv or Tokio do, is assumed to use epoll for its sockets. This test is cheap, and
/// for most programs it avoids the search of their machine code.
fn may_need_it_for_sockets(elf: &Elf) -> bool {
    let imports_any = |names: [&str; 2]| names.iter().any(|name| elf.imports(name));
    // `imports` searches for a substring. A final NUL makes it match only at the end of a name.
    imports_any(["socket\0", "getaddrinfo\0"]) && !imports_any(["epoll_wait", "epoll_pwait"])
}

/// Whether the program's own x86-64 code seems to make io_uring's system calls.
fn makes_its_system_calls(elf: &Elf) -> bool {
    let code = elf.section(".text");
    let loads = |number: u32| {
        let [a, b, c, d] = number.to_le_bytes();
        (LOAD_CALL_NUMBER.iter()).any(|&opcode| contains(code, [opcode, a, b, c, d]))
    };
    // The numbers 425 and 426 alone prove little, because they are also FTP reply codes.
    let is_confirmed = || {
        let text = elf.section(".rodata");
        contains(code, LOAD_QUEUE_OFFSET)
            || contains(text, "io_uring")
            || contains(text, "io-uring")
    };
    elf.0.ehdr.e_machine == EM_X86_64 && CALLS.into_iter().all(loads) && is_confirmed()
}
