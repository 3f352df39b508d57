//! The servers on the demo's second node: HTTP with one page, and UDP echo.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::thread;
use std::time::Duration;

use ipxsock::{Client, Scope, TcpStream, UdpSocket};

pub(super) const HTTP_PORT: u16 = 80;
pub(super) const ECHO_PORT: u16 = 7;

const MAX_REQUEST: u64 = 64 << 10;

/// The server has one thread, so a silent client must not occupy it for long.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// Starts both servers on their own threads. They run until the daemon stops.
pub(super) fn start(node: &Client) -> io::Result<()> {
    let listener = node.listen(Scope::Unspec.port(HTTP_PORT))?;
    thread::spawn(move || {
        while let Ok(stream) = listener.accept() {
            // An error affects only this client, so keep serving.
            let _ = serve_page(&stream);
        }
    });
    let socket = node.bind(Scope::Unspec.port(ECHO_PORT))?;
    thread::spawn(move || echo(&socket));
    Ok(())
}

fn serve_page(mut stream: &TcpStream) -> io::Result<()> {
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    for line in BufReader::new(stream.take(MAX_REQUEST)).lines() {
        if line?.is_empty() {
            break;
        }
    }
    let page = format!(
        "Hello, {}, from {}.\n",
        stream.peer_addr().host,
        stream.local_addr().host
    );
    let head = format!(
        "HTTP/1.0 200 OK\r\nContent-Type: text/plain\r\nContent-Length: {}",
        page.len()
    );
    stream.write_all(format!("{head}\r\n\r\n{page}").as_bytes())
}

fn echo(socket: &UdpSocket) -> io::Result<()> {
    let mut buffer = vec![0; UdpSocket::MAX_DATA];
    loop {
        let (len, sender) = socket.recv_from(&mut buffer)?;
        socket.send_to(&buffer[..len], sender)?;
    }
}
