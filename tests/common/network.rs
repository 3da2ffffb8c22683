//! Network namespaces of a test's own, and interfaces in them.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;
use std::{env, fs, thread};

use etherparse::PacketBuilder;

use super::{Ended, eventually};

const INSIDE: &str = "REGCAM_TEST_NAMESPACE";

/// Runs the calling test again under `unshare`, where it gets as far as `test`.
pub fn isolated(test: impl FnOnce()) {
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
    unshare.args([
        "--include-ignored",
        "--exact",
        thread::current().name().unwrap(),
    ]);
    let ended = Ended::of(unshare.env(INSIDE, "1"));
    assert!(
        ended.stdout.contains("ok. 1 passed"),
        "in a new network namespace, which takes root or user namespaces:\n{}{}",
        ended.stdout,
        ended.stderr
    );
}

pub fn ip(arguments: &str) -> String {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    Ended::of(
        Command::new("ip")
            .env("PATH", path)
            .args(arguments.split(' ')),
    )
    .exits(0)
    .stdout
}

/// Makes a pair that is up, and on which the kernel sends nothing of its own.
pub fn veth(near: &str, far: &str) {
    // The file is the namespace's own, and is missing where there is no IPv6.
    let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
    ip(&format!("link add name {far} type veth peer name {near}"));
    bring_up(near, far);
}

/// Returns once the pair carries packets.
pub fn bring_up(near: &str, far: &str) {
    for end in [near, far] {
        ip(&format!("link set dev {end} up"));
    }
    let is_up = |end| ip(&format!("link show dev {end}")).contains("state UP");
    eventually("a carrier", || is_up(near) && is_up(far));
}

/// Makes a second namespace at 10.77.0.2, behind `near` at 10.77.0.1, and returns sockets in it.
pub fn far_host() -> (TcpListener, UdpSocket) {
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

/// Writes frames to an interface as they are.
pub fn injector(interface: &str) -> impl FnMut(&[u8]) + use<> {
    let mut capture = pcap::Capture::from_device(interface)
        .unwrap()
        .open()
        .unwrap();
    move |frame| capture.sendpacket(frame).unwrap()
}

/// The Ethernet frames that carry an IPv4 packet in one of several ways.
pub fn carry(packet: &[u8], way: u32, id: u16) -> Vec<Vec<u8>> {
    let frame = |tags: &[u8], ip: &[u8]| [&[2; 12], tags, &[8, 0], ip].concat();
    let in_vxlan = || {
        let hosts = [id as u8, (id >> 8) as u8].map(|host| [10, 78, 0, host]);
        let outer = PacketBuilder::ipv4(hosts[0], hosts[1], 64).udp(id | 0x8000, 4789);
        let mut ip = Vec::new();
        let content = [&[8, 0, 0, 0, 0, 0, 1, 0], &frame(&[], packet)[..]].concat();
        outer.write(&mut ip, &content).unwrap();
        ip
    };
    let fragments = |ip: &[u8]| {
        let (header, body) = ip.split_at(20);
        let fragment = |(piece, start): (&[u8], u16)| {
            let more = u16::from(usize::from(start) + piece.len() < body.len()) << 13;
            let fields = [20 + piece.len() as u16, id, more | (start / 8)].map(u16::to_be_bytes);
            [&header[..2], &fields.concat(), &header[8..], piece].concat()
        };
        let pieces = body.chunks(24).zip((0..).step_by(24));
        pieces.map(fragment).collect::<Vec<_>>()
    };
    let (vlan, two_vlans) = ([0x81, 0, 0, 5], [0x88, 0xa8, 0, 5, 0x81, 0, 0, 6]);
    match way % 7 {
        0 => vec![frame(&[], packet)],
        1 => vec![frame(&vlan, packet)],
        2 => vec![frame(&two_vlans, packet)],
        3 => vec![frame(&[], &in_vxlan())],
        4 => fragments(packet).iter().map(|ip| frame(&[], ip)).collect(),
        5 => fragments(&in_vxlan())
            .iter()
            .map(|ip| frame(&[], ip))
            .collect(),
        // Each fragment through a tunnel of its own.
        _ => (fragments(packet).iter().zip(id..))
            .flat_map(|(ip, id)| carry(ip, 3, id))
            .collect(),
    }
}

/// The second rule fires only if the two directions reach one worker, and in order.
pub const REQUEST_THEN_REPLY: &str = r#"
alert tcp any any -> any 9000 (content:"knock"; flowbits:set,knocked; flowbits:noalert; sid:1;)
alert tcp any 9000 -> any any (content:"enter"; flowbits:isset,knocked; sid:2;)
"#;

/// A frame from port `port` of a client to port 9000 of a server, or back.
pub fn segment(port: u16, to_server: bool, seq: u32, text: &str) -> Vec<u8> {
    let mut ends = [([10, 77, 0, 2], port), ([10, 77, 0, 1], 9000)];
    ends.rotate_left(usize::from(!to_server));
    let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(ends[0].0, ends[1].0, 64);
    let (tcp, mut frame) = (ip.tcp(ends[0].1, ends[1].1, seq, 99).ack(1), Vec::new());
    tcp.write(&mut frame, text.as_bytes()).unwrap();
    frame
}

pub fn datagram(port: u16, text: &str) -> Vec<u8> {
    let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 77, 0, 2], [10, 77, 0, 1], 64);
    let (udp, mut frame) = (ip.udp(port, 9000), Vec::new());
    udp.write(&mut frame, text.as_bytes()).unwrap();
    frame
}
