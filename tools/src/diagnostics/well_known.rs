//! The names of well-known IPX socket numbers and SAP service types.
//!
//! A socket number is IPX's equivalent of a port. A service type says what a server offers, in
//! IPX's Service Advertising Protocol (SAP).

use ipxstack::wire::sap::HOST_TYPE;

pub fn socket(number: u16) -> Option<&'static str> {
    Some(match number {
        0x0002 => "echo",
        0x0451 => "ncp",
        0x0452 => "sap",
        0x0453 => "rip",
        0x0455 => "netbios",
        0x0456 => "diagnostics",
        0x0457 => "serialization",
        0x0550 => "smb",
        0x0551 => "smb-name",
        0x0552 => "smb-redirector",
        0x0553 => "smb-mailslot",
        0x8104 => "rconsole",
        0x85be => "eigrp",
        0x869c => "doom",
        0x9001 => "nlsp",
        0x9004 => "ipxwan",
        0x9086 => "ping",
        0x900f => "snmp",
        0x9010 => "snmp-trap",
        0x9091 => "tcp",
        0x9092 => "udp",
        0x9093 => "ipxf",
        _ => return None,
    })
}

pub fn service(number: u16) -> Option<&'static str> {
    Some(match number {
        0x0003 => "print queue",
        0x0004 => "file server",
        0x0005 => "job server",
        0x0007 | 0x0047 => "print server",
        0x0009 => "archive server",
        0x0024 => "remote bridge",
        0x0027 => "TCP/IP gateway",
        0x004b => "Btrieve",
        0x0098 => "access server",
        0x0107 => "remote console",
        0x026b => "time synchronization",
        0x0278 => "directory server",
        0x030c => "HP JetDirect",
        0x0640 => "Windows RPC",
        0x064e => "Microsoft IIS",
        HOST_TYPE => "host name",
        _ => return None,
    })
}

/// Formats `number` in hex, followed by its name if it has one.
pub fn hex_with_name(number: u16, name: Option<&str>) -> String {
    name.map_or(format!("{number:04x}"), |name| {
        format!("{number:04x} {name}")
    })
}
