//! `execl` and its relatives. They are variadic, and stable Rust cannot define a variadic function.
//! So each entry point is written in assembly. It pushes the arguments that came in registers onto
//! the stack, next to those that are already there, so that together they form an `argv` array.
//! The first argument, which names the file to run, is not part of that array.

use std::ffi::{c_char, c_int};

use super::{execv, execve, execvp};
use crate::sys::string_array::{RawStrings, StringArray};

macro_rules! variadic {
    ($($name:ident($file:ident, $argv:ident) => $call:expr;)*) => {$(
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            unsafe extern "C" fn with_array($file: *const c_char, $argv: RawStrings) -> c_int {
                // SAFETY: these are the program's own arguments, unchanged.
                unsafe { $call }
            }
            // All the arguments are on the stack already. The `sub` keeps the stack aligned.
            #[cfg(target_arch = "x86")]
            std::arch::naked_asm!(
                "lea eax, [esp + 8]",
                "sub esp, 4",
                "push eax",
                "push dword ptr [eax - 4]",
                "call {}",
                "add esp, 12",
                "ret",
                sym with_array,
            );
            // The return address is popped into `r11`, so that it does not separate the pushed
            // arguments from those that are already on the stack.
            #[cfg(target_arch = "x86_64")]
            std::arch::naked_asm!(
                "pop r11",
                "push r9", "push r8", "push rcx", "push rdx", "push rsi",
                "mov rsi, rsp",
                "push r11",
                "call {}",
                "pop r11",
                "add rsp, 40",
                "push r11",
                "ret",
                sym with_array,
            );
            // The return address, `x30`, is saved just below the array.
            #[cfg(target_arch = "aarch64")]
            std::arch::naked_asm!(
                "stp x6, x7, [sp, #-16]!",
                "stp x4, x5, [sp, #-16]!",
                "stp x2, x3, [sp, #-16]!",
                "stp x30, x1, [sp, #-16]!",
                "add x1, sp, #8",
                "bl {}",
                "ldr x30, [sp], #64",
                "ret",
                sym with_array,
            );
        }
    )*};
}

variadic! {
    execl(path, argv) => execv(path, argv);
    execlp(name, argv) => execvp(name, argv);
    // The environment of `execle` is the argument after the null pointer that ends `argv`.
    execle(path, argv) => execve(path, argv, (*argv.add(StringArray::new(argv).iter().len() + 1)).cast());
}
