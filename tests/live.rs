//! Live capture of real traffic. Each test runs in a network namespace of its own.

pub mod common;

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use common::network::{REQUEST_THEN_REPLY, carry, far_host, injector, isolated, veth};
use common::{BINARY, Ended, Running, Sandbox, eventually, metric};
use etherparse::PacketBuilder;

fn watch_a_veth_pair(workers: usize) {
    let (listener, far_udp) = far_host();
    let sandbox = Sandbox::default();
    let sensor = Running::start(sandbox.command(&format!(
        "-i near --rules my.re --workers {workers} --metrics 9184 --stats-json stats.json"
    )));
    assert!(sensor.greeting.starts_with("listening on near: 2 rules"));

    // The server's reads make sure that the match is cut across two segments.
    let mut client = TcpStream::connect("10.77.0.2:80").unwrap();
    let (mut server, _) = listener.accept().unwrap();
    for piece in ["an att", "ack, bye"] {
        client.write_all(piece.as_bytes()).unwrap();
        server.read_exact(&mut vec![0; piece.len()]).unwrap();
    }
    let alert = sensor.next_alert();
    assert_eq!(alert["alert"]["signature_id"], 9001);
    assert_eq!(alert["proto"], "TCP");
    assert_eq!(alert["src_port"], client.local_addr().unwrap().port());
    assert_eq!(alert["dest_ip"], "10.77.0.2");
    assert_eq!(alert["regcam"]["end"], 9);

    let near_udp = UdpSocket::bind("10.77.0.1:5353").unwrap();
    far_udp
        .send_to(b"attack", near_udp.local_addr().unwrap())
        .unwrap();
    let alert = sensor.next_alert();
    assert_eq!(alert["proto"], "UDP");
    assert_eq!(alert["src_ip"], "10.77.0.2");
    assert_eq!(alert["dest_port"], 5353);

    eventually("the counts", || {
        let scrape = sensor.scrape();
        metric(&scrape, "regcam_alerts_total") == 2.0
            && metric(&scrape, "regcam_flows") == 1.0
            && metric(&scrape, "regcam_inspected_bytes_total") >= 20.0
    });

    // Stopping ends the stream that is still open, and so completes `bye$`.
    sensor.signal(libc::SIGTERM);
    let ended = sensor.wait().exits(0).says("alerts       3");
    assert_eq!(ended.json()["alert"]["signature_id"], 3);
    let stats = sandbox.json("stats.json");
    assert_eq!(stats["regcam_alerts_total"], 3);
    assert_eq!(stats["regcam_dropped_packets_total"], 0);
}

#[test]
fn one_worker_alerts_on_a_veth_pair() {
    isolated(|| watch_a_veth_pair(1));
}

#[test]
fn two_workers_alert_on_a_veth_pair() {
    isolated(|| watch_a_veth_pair(2));
}

#[test]
fn rings_keep_fragments_tunnels_and_both_directions_with_their_flow() {
    const FLOWS: u32 = 343;
    isolated(|| {
        veth("near", "far");
        let sandbox = Sandbox::default();
        sandbox.write("my.rules", REQUEST_THEN_REPLY);
        let (mut send, mut id) = (injector("far"), 0);
        for workers in [1, 3] {
            let sensor = Running::start(sandbox.command(&format!(
                "-i near --rules my.re --rules my.rules --workers {workers} --stats-json stats.json"
            )));
            let sockets = std::fs::read_to_string("/proc/self/net/packet").unwrap();
            assert_eq!(sockets.lines().count(), workers + 2, "{sockets}");
            let (client, server) = ([10, 77, 0, 2], [10, 77, 0, 1]);
            // Picked up in mid-stream, so that a segment which is overtaken is lost.
            for flow in 0..FLOWS {
                let port = 20_000 + flow as u16;
                let from_client = |seq| {
                    PacketBuilder::ipv4(client, server, 64)
                        .tcp(port, 9000, seq, 99)
                        .ack(1)
                };
                let from_server = PacketBuilder::ipv4(server, client, 64)
                    .tcp(9000, port, 1, 99)
                    .ack(16);
                for (headers, text, way) in [
                    (from_client(1), "knock att", flow),
                    (from_client(10), "ack...", flow / 7),
                    (from_server, "enter", flow / 49),
                ] {
                    let mut packet = Vec::new();
                    headers.write(&mut packet, text.as_bytes()).unwrap();
                    id += 10;
                    carry(&packet, way, id).iter().for_each(|frame| send(frame));
                }
            }
            sensor.signal(libc::SIGTERM);
            let alerts = sensor.wait().exits(0).json_lines();
            for sid in [2, 9001] {
                let fired = alerts
                    .iter()
                    .filter(|it| it["alert"]["signature_id"] == sid);
                assert_eq!(fired.count() as u32, FLOWS, "sid {sid}, {workers} workers");
            }
            assert_eq!(
                sandbox.json("stats.json")["regcam_dropped_packets_total"],
                0
            );
        }
    });
}

#[test]
fn what_overflows_any_ring_is_counted() {
    const PACKETS: u16 = 8000;
    isolated(|| {
        let sandbox = Sandbox::default();
        let sensor = Running::start(sandbox.command(
            "-i lo --rules my.re --workers 3 --ring-memory 3M --filter udp --stats-json stats.json",
        ));
        let receiver = UdpSocket::bind("127.0.0.1:7000").unwrap();
        sensor.signal(libc::SIGSTOP);
        for _ in 0..PACKETS {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            socket
                .send_to(&[0; 1400], receiver.local_addr().unwrap())
                .unwrap();
        }
        sensor.signal(libc::SIGCONT);
        sensor.signal(libc::SIGTERM);
        sensor.wait().exits(0);
        let stats = sandbox.json("stats.json");
        let [seen, dropped] = ["regcam_packets_total", "regcam_dropped_packets_total"]
            .map(|name| stats[name].as_u64().unwrap());
        assert!(seen > 0 && dropped > 0, "{seen} and {dropped}");
        assert_eq!(seen + dropped, u64::from(PACKETS));
    });
}

#[test]
fn loopback_packets_count_once_and_a_signal_loses_none() {
    isolated(|| {
        let sandbox = Sandbox::default();
        let mut command = sandbox.command("-i lo --rules my.re --stats-json stats.json");
        command.args(["--filter", "udp port 7000"]);
        let sensor = Running::start(command);
        for address in ["127.0.0.1:7001", "127.0.0.1:7000"] {
            let socket = UdpSocket::bind(address).unwrap();
            for _ in 0..10 {
                socket.send_to(b"attack", address).unwrap();
                socket.recv(&mut [0; 6]).unwrap();
            }
        }
        sensor.signal(libc::SIGINT);
        assert_eq!(sensor.wait().exits(0).json_lines().len(), 10);
        assert_eq!(sandbox.json("stats.json")["regcam_packets_total"], 10);
    });
}

#[test]
fn a_missing_interface_lists_those_that_exist() {
    isolated(|| {
        let _sockets = far_host();
        let ended = Sandbox::default().run("-i eth9 --rules my.re");
        let ended = ended.exits(1).says("eth9").says("near");
        assert!(!ended.stderr.contains("listening"));
    });
}

#[test]
fn missing_privileges_name_the_remedy() {
    isolated(|| {
        let sandbox = Sandbox::default();
        let mut command = sandbox.program("setpriv");
        command.args(["--bounding-set=-all", "--inh-caps=-all", BINARY]);
        command.args(["-i", "lo", "--rules", "my.re"]);
        Ended::of(&mut command).exits(1).says("setcap");
    });
}
