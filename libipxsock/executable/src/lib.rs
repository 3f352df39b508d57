//! Inspects an executable, to tell whether the preload library can serve it. That library,
//! `libipxsock.so`, is loaded with `LD_PRELOAD`, and intercepts a program's socket calls to libc.
//!
//! `ipx run` inspects the program that it starts. The library inspects the new program at each
//! `exec`, and if it cannot serve that program, hands it to `ipx run`. An `exec` may happen after
//! `vfork`, so this crate makes direct system calls and does not allocate. Start reading at
//! [`Executable::unservable_reason`].

mod elf_file;
mod io_uring;
mod mapping;

use std::ffi::CStr;

use arrayvec::ArrayVec;
use elf::abi::{EI_CLASS, ELFCLASS64};
use elf::file::Class;

use self::elf_file::{Elf, contains};
use self::mapping::Mapping;
pub use self::mapping::is_executable;

/// The environment variable that holds the path of `ipx`, in a program that `ipx run` has started
/// with the library. If the variable is empty or unset, the library does not alter `exec` calls.
pub const RUN_VARIABLE: &str = "IPX_RUN";

/// The environment variable that holds the path of the library for 32-bit x86.
pub const I386_LIBRARY_VARIABLE: &str = "IPX_LIBRARY_I386";

/// Linux follows at most this many `#!` lines, since an interpreter may itself be a script.
const MAX_INTERPRETERS: usize = 5;

/// Linux reads at most this many bytes of a `#!` line.
const MAX_SCRIPT_LINE: usize = 256;

/// Static programs that go on to start glibc's dynamic loader, which then reads `LD_PRELOAD`.
const STATIC_LOADERS: [&[u8]; 2] = [b"/wine-preloader", b"/wine64-preloader"];

/// Why the library cannot serve a program.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UnservableReason {
    /// The program has no dynamic loader, which is what reads `LD_PRELOAD`.
    Static,
    /// Go's runtime makes system calls without libc.
    Go,
    /// The program's libc, such as musl, cannot load a library that was built for glibc.
    OtherLibc,
    /// io_uring's requests go straight to the kernel.
    IoUring,
    /// The program is dynamically linked with glibc, but for a different architecture from the one
    /// that this code is built for.
    Architecture {
        /// Whether its ELF class is 64-bit.
        is_64_bit: bool,
        /// Its ELF `e_machine`.
        machine: u16,
    },
}

impl UnservableReason {
    /// The reason that is given for a dynamically linked 32-bit x86 program, if this code is built
    /// for another architecture.
    pub const I386: Self = Self::Architecture {
        is_64_bit: false,
        machine: elf::abi::EM_386,
    };
}

/// The file that the kernel loads to run a program: a script's interpreter, or the program itself.
pub struct Executable {
    file: Mapping,
    /// The interpreter's path with its NUL, or empty if the program is not a script.
    interpreter: ArrayVec<u8, MAX_SCRIPT_LINE>,
    /// Whether the program is one of [`STATIC_LOADERS`].
    starts_loader: bool,
}

impl Executable {
    /// Opens the executable of the program at `path`. Returns `None` if the file cannot be read or
    /// this process may not execute it.
    pub fn open(path: &CStr) -> Option<Self> {
        let mut executable = Self {
            file: Mapping::of_executable(path)?,
            interpreter: ArrayVec::new(),
            starts_loader: (STATIC_LOADERS.iter()).any(|name| path.to_bytes().ends_with(name)),
        };
        for _ in 0..MAX_INTERPRETERS {
            let Some(line) = executable.file.strip_prefix(b"#!") else {
                break;
            };
            // The limit includes the two bytes of `#!`.
            let name = line.iter().take(MAX_SCRIPT_LINE - 2).copied();
            let name = name.skip_while(|byte| b" \t".contains(byte));
            let name = name.take_while(|byte| !b" \t\n\0".contains(byte));
            executable.interpreter = name.chain([0]).collect();
            executable.file = Mapping::of_executable(executable.interpreter()?)?;
        }
        Some(executable)
    }

    /// The path of the final interpreter, if the program is a script.
    pub fn interpreter(&self) -> Option<&CStr> {
        CStr::from_bytes_with_nul(&self.interpreter).ok()
    }

    /// Why the library cannot serve the program, or `None` if it can. A file that is not ELF also
    /// gives `None`, so that `exec` reports the error or `binfmt_misc` handles it.
    pub fn unservable_reason(&self) -> Option<UnservableReason> {
        let elf = Elf::parse(&self.file)?;
        if elf.is_go() {
            return Some(UnservableReason::Go);
        }
        let is_glibc = |name: &[u8]| {
            ["ld-linux", "ld64.so", "ld.so"]
                .iter()
                .any(|loader| contains(name, loader))
        };
        let (is_64_bit, machine) = (elf.0.ehdr.class == Class::ELF64, elf.0.ehdr.e_machine);
        match elf.loader() {
            // glibc's dynamic loader looks like a static program, because it names no loader
            // itself. But it honours `LD_PRELOAD` when it is run directly, as it is by `ldd`. It
            // is recognised by its SONAME, which is in `.dynstr`.
            None if !self.starts_loader && !is_glibc(elf.section(".dynstr")) => {
                Some(UnservableReason::Static)
            }
            Some(loader) if !is_glibc(loader) => Some(UnservableReason::OtherLibc),
            _ if (is_64_bit, machine) != own_architecture() => {
                Some(UnservableReason::Architecture { is_64_bit, machine })
            }
            // A program that is linked with the library needs the library's `AF_IPX` sockets, even
            // if it also uses io_uring.
            _ if elf.imports("libipxsock") => None,
            _ => io_uring::is_used_by(&elf).then_some(UnservableReason::IoUring),
        }
    }

    /// Whether the program looks as if it uses `AF_IPX`: it mentions IPX or, as Wine's loader
    /// does, Wine.
    pub fn may_use_af_ipx(&self) -> bool {
        Elf::parse(&self.file).is_some_and(|elf| {
            let mentions = |word| elf.imports(word) || contains(elf.section(".rodata"), word);
            ["ipx", "IPX", "wine"].into_iter().any(mentions)
        })
    }

    /// Whether the program seems to have musl's resolver. A static program is taken to have that
    /// resolver if the program contains the path of `resolv.conf` but not that of `nsswitch.conf`,
    /// which the resolvers of glibc and Go read and musl's does not.
    pub fn has_musl_resolver(&self) -> bool {
        let has_path =
            |file| Elf::parse(&self.file).is_some_and(|elf| contains(elf.section(".rodata"), file));
        match self.unservable_reason() {
            Some(UnservableReason::OtherLibc) => true,
            Some(UnservableReason::Static) => {
                has_path("/etc/resolv.conf") && !has_path("/etc/nsswitch.conf")
            }
            _ => false,
        }
    }

    /// Whether the program seems to use libfuse: it imports that library, or it mentions
    /// `/dev/fuse` and is not written in Go. For root, libfuse calls `mount` itself instead of
    /// running `fusermount`, so if `ipx run` gives the program its own mount namespace, no other
    /// program sees those mounts.
    pub fn uses_libfuse(&self) -> bool {
        Elf::parse(&self.file).is_some_and(|elf| {
            elf.imports("libfuse") || !elf.is_go() && contains(elf.section(".rodata"), "/dev/fuse")
        })
    }
}

/// Whether this code is 64-bit, and its `e_machine`.
fn own_architecture() -> (bool, u16) {
    // SAFETY: the linker defines this symbol at the ELF header of the file that it writes. That
    // header is longer than this array, and is mapped read-only.
    unsafe extern "C" {
        safe static __ehdr_start: [u8; 20];
    }
    // `e_machine` is bytes 18 and 19 of the header.
    let [.., first, second] = __ehdr_start;
    (
        __ehdr_start[EI_CLASS] == ELFCLASS64,
        u16::from_ne_bytes([first, second]),
    )
}
