//! Interoperation with the rusty-cotp crate, another implementation of ISO transport, as client and
//! as server.

use std::collections::VecDeque;
use std::net::SocketAddr;

use ipxtests::{Run, TIMEOUT, test_data};
use rusty_cotp::{
    CotpConnection, CotpProtocolInformation, CotpReader, CotpResponder, CotpWriter,
    RustyCotpConnection, RustyCotpResponder,
};
use rusty_tpkt::{TcpTpktConnection, TcpTpktReader, TcpTpktServer, TcpTpktWriter};

use crate::fixture::{Layer, Site};

type Initiator = RustyCotpConnection<TcpTpktReader, TcpTpktWriter>;
type Responder = RustyCotpResponder<TcpTpktReader, TcpTpktWriter>;

/// Messages (TSDUs) that just fit, and just exceed, a packet (TPDU) of 128 and of 2,048 bytes. The
/// packet's header takes 3 bytes.
fn tsdus() -> [Vec<u8>; 6] {
    [1, 125, 126, 2045, 2046, 100_000].map(test_data)
}

fn on_ip(test: impl AsyncFn(&Site, SocketAddr) + Sync) {
    for layer in [Layer::Ipv4, Layer::Ipv6] {
        layer.run(|site| {
            let address = site.server().to_string().parse().unwrap();
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let limited = async { tokio::time::timeout(TIMEOUT, test(site, address)).await };
            (runtime.enable_all().build().unwrap().block_on(limited)).unwrap();
        });
    }
}

#[test]
fn rusty_cotp_connects_to_our_listener() {
    on_ip(async |site, address| {
        let server = site.start_listener("--echo --verbose --tsap 0102");
        // Connects from the TSAP 09 to the TSAP whose two bytes are 1 and `tsap`.
        let call = async |tsap| {
            let tsaps = CotpProtocolInformation::initiator(Some(vec![9]), Some(vec![1, tsap]));
            let tcp = TcpTpktConnection::connect(address).await.unwrap();
            Initiator::initiate(tcp, tsaps, Default::default()).await
        };
        let refusal = call(3).await.err().unwrap().to_string();
        assert!(refusal.contains("got a disconnect"), "{refusal}");

        let (mut reader, mut writer) = call(2).await.unwrap().split().await.unwrap();
        for tsdu in tsdus() {
            (writer.send(&mut VecDeque::from([tsdu.clone()])).await).unwrap();
            assert!(reader.recv().await.unwrap() == Some(tsdu));
        }
        (server.wait_for("from TSAP 09 to TSAP 0102")).wait_for("class 0, TPDU size 2048");
    });
}

#[test]
fn we_connect_to_rusty_cotp() {
    let lines = tsdus().map(|tsdu| hex::encode(tsdu) + "\n").concat();
    on_ip(async |site, address| {
        let server = TcpTpktServer::listen(address).await.unwrap();
        for (flags, size) in [
            ("", 128),
            ("--tpdu-size 2048", 2048),
            ("--tpdu-size 8192", 2048),
            ("--tpdu-size 1024 --class 2 --or-class-0 --expedited", 1024),
        ] {
            let mut command = site.connect_command(&format!("-xv --tsap 0102 {flags}"));
            let client = command.start_with_input(lines.as_bytes());
            let tcp = server.accept().await.unwrap();
            let (responder, call) = Responder::new(tcp, Default::default()).await.unwrap();
            assert_eq!(call.called_tsap_id(), Some(&vec![1, 2]));
            let connection = responder.accept(call.responder()).await.unwrap();
            let (mut reader, mut writer) = connection.split().await.unwrap();
            while let Some(tsdu) = reader.recv().await.unwrap() {
                writer.send(&mut VecDeque::from([tsdu])).await.unwrap();
            }
            drop((reader, writer));
            let client = client.wait_for(&format!("class 0, TPDU size {size}, no expedited data"));
            assert!(client.succeeds() == lines.as_bytes());
        }
    });
}
