//! Live capture of real traffic. Each test runs in a network namespace of its own.

pub mod common;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::{env, thread};

use common::{BINARY, Ended, Running, Sandbox, eventually, metric};

const INSIDE: &str = "REGCAM_TEST_NAMESPACE";

/// Runs the calling test again under `unshare`, where it gets as far as `test`.
fn isolated(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        ip("link set lo up");
        return test();
    }
    // Root can do without a user namespace, which some systems forbid.
    let plain = Ended::of(Command::new("unshare").args(["--net", "true"]));
    let mut unshare = Command::new("unshare");
    if plain.status != Some(0) {
        unshare.args(["--user", "--map-root-user"]);
    }
    unshare.arg("--net").arg(env::current_exe().unwrap());
    unshare.args(["--exact", thread::current().name().unwrap()]);
    let ended = Ended::of(unshare.env(INSIDE, "1"));
    assert!(
        ended.stdout.contains("ok. 1 passed"),
        "in a new network namespace, which takes root or user namespaces:\n{}{}",
        ended.stdout,
        ended.stderr
    );
}

fn ip(arguments: &str) {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    Ended::of(
        Command::new("ip")
            .env("PATH", path)
            .args(arguments.split(' ')),
    )
    .exits(0);
}

/// Makes a second namespace at 10.77.0.2, behind `near` at 10.77.0.1, and returns sockets in it.
fn far_host() -> (TcpListener, UdpSocket) {
    let far = thread::spawn(|| {
        // SAFETY: a plain system call, which moves only this thread.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
        let home = std::process::id();
        ip(&format!(
            "link add far type veth peer name near netns {home}"
        ));
        ip("address add 10.77.0.2/24 dev far");
        ip("link set far up");
        let listener = TcpListener::bind("10.77.0.2:80").unwrap();
        (listener, UdpSocket::bind("10.77.0.2:53").unwrap())
    });
    let sockets = far.join().unwrap();
    ip("address add 10.77.0.1/24 dev near");
    ip("link set near up");
    sockets
}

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
