//! The daemon, the tool and the library, as their users run them.

mod af_ipx;
mod breakage;
mod cat;
mod daemon;
mod demo;
mod differential;
mod endurance;
mod families;
mod faults;
mod floods;
mod forward;
mod gateway;
mod http;
mod linux_peer;
mod nfs;
mod preload;
mod programs;
mod restart;
mod run;
mod sockets;
mod spx;
mod users;
