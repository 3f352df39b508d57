//! `res_query` and its relatives. libc opens and uses their sockets by internal calls, which the
//! library cannot intercept. So the library replaces these functions, to pass queries about IPX
//! hosts to the daemon.
//!
//! The [crate root](crate) defines *node*.

use std::ffi::{c_char, c_int, c_void};

use ipxcontrol::dns::DnsQuery;
use ipxcontrol::{Reply, Request};

use crate::process::daemon;
use crate::sys::real;
use crate::sys::result::keeping_errno;

/// The values of `h_errno`, from `<netdb.h>`.
const HOST_NOT_FOUND: c_int = 1;
const TRY_AGAIN: c_int = 2;
const NO_DATA: c_int = 4;

/// The offset of `res_h_errno` in glibc's `struct __res_state`.
const STATE_ERROR_OFFSET: usize = if size_of::<usize>() == 8 { 496 } else { 448 };

unsafe extern "C" {
    safe fn __h_errno_location() -> *mut c_int;
}

/// Returns the daemon's response, which is empty if the daemon cannot be asked. Returns `None` if
/// the message is not a query that the node answers.
fn ask(message: &[u8]) -> Option<Vec<u8>> {
    let (query, respond_on) = (DnsQuery::for_node(message, daemon::pool())?, None);
    match keeping_errno(|| daemon::request(&Request::Dns { query, respond_on })) {
        Ok(Reply::Dns(response)) => Some(response),
        _ => Some(Vec::new()),
    }
}

/// Copies as much of `response` as fits, and returns that length, or -1 if nothing was copied.
///
/// # Safety
/// `size` bytes can be written at `answer`.
unsafe fn copy(response: &[u8], answer: *mut u8, size: c_int) -> c_int {
    let len = response.len().min(size.max(0) as usize);
    // SAFETY: the caller meets this function's safety requirements.
    unsafe { answer.copy_from(response.as_ptr(), len) };
    if len == 0 { -1 } else { len as c_int }
}

/// `res_send`, for a query that the node answers. Returns `None` if libc must handle the query.
///
/// # Safety
/// The arguments are as `res_send` requires.
unsafe fn send(
    _state: *mut c_void,
    query: *const u8,
    len: c_int,
    answer: *mut u8,
    size: c_int,
) -> Option<c_int> {
    // SAFETY: the caller meets this function's safety requirements.
    unsafe {
        let response = ask(std::slice::from_raw_parts(query, len.try_into().ok()?))?;
        Some(copy(&response, answer, size))
    }
}

/// `res_query`, for a name that the node resolves. Returns `None` if libc must handle the name.
///
/// # Safety
/// `state` is null or a `res_state`, and the other arguments are as `res_query` requires.
unsafe fn query(
    state: *mut c_void,
    name: *const c_char,
    class: c_int,
    kind: c_int,
    answer: *mut u8,
    size: c_int,
) -> Option<c_int> {
    let (mut query, none) = ([0; 512], std::ptr::null());
    // SAFETY: the caller meets this function's safety requirements, and `query` has the length that
    // is passed with it.
    unsafe {
        // The first argument, 0, is the opcode of a standard query.
        let len = real::res_mkquery(
            0,
            name,
            class,
            kind,
            none,
            0,
            none,
            query.as_mut_ptr(),
            query.len() as c_int,
        );
        let response = ask(query.get(..len.try_into().ok()?)?)?;
        let len = copy(&response, answer, size);
        // The low four bits of byte 3 are the response code: 0 for success, and 3 for `NXDOMAIN`.
        // Bytes 6 and 7 count the answers.
        let error = match response[..] {
            [_, _, _, flags, _, _, 0, 0, ..] if flags & 0xf == 0 => NO_DATA,
            [_, _, _, flags, ..] if flags & 0xf == 0 => return Some(len),
            [_, _, _, flags, ..] if flags & 0xf == 3 => HOST_NOT_FOUND,
            _ => TRY_AGAIN,
        };
        *__h_errno_location() = error;
        if !state.is_null() {
            *state.byte_add(STATE_ERROR_OFFSET).cast() = error;
        }
        Some(-1)
    }
}

/// Exports each function in its plain form and in the form that takes a `res_state`. Programs that
/// were built before glibc 2.34 call them by the names with underscores.
macro_rules! export {
    ($($ours:ident $arguments:tt => $plain:ident $old_plain:ident, $stateful:ident $old_stateful:ident;)*) => {$(
        export!(@one $plain $plain $ours [] $arguments);
        export!(@one $old_plain $plain $ours [] $arguments);
        export!(@one $stateful $stateful $ours [state] $arguments);
        export!(@one $old_stateful $stateful $ours [state] $arguments);
    )*};
    (@one $name:ident $real:ident $ours:ident [$($state:ident)?] ($($argument:ident: $type:ty),*)) => {
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($state: *mut c_void,)? $($argument: $type,)* answer: *mut u8, size: c_int) -> c_int {
            let state_or_null = [$($state,)? std::ptr::null_mut()][0];
            // SAFETY: these are the program's own arguments.
            unsafe {
                $ours(state_or_null, $($argument,)* answer, size).unwrap_or_else(|| real::$real($($state,)? $($argument,)* answer, size))
            }
        }
    };
}

export! {
    query(name: *const c_char, class: c_int, kind: c_int) => res_query __res_query, res_nquery __res_nquery;
    query(name: *const c_char, class: c_int, kind: c_int) => res_search __res_search, res_nsearch __res_nsearch;
    send(message: *const u8, len: c_int) => res_send __res_send, res_nsend __res_nsend;
}
