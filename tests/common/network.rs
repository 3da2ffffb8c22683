//! Network namespaces of a test's own, and interfaces in them.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;
use std::{env, thread};

use super::Ended;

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
    unshare.args(["--exact", thread::current().name().unwrap()]);
    let ended = Ended::of(unshare.env(INSIDE, "1"));
    assert!(
        ended.stdout.contains("ok. 1 passed"),
        "in a new network namespace, which takes root or user namespaces:\n{}{}",
        ended.stdout,
        ended.stderr
    );
}

pub fn ip(arguments: &str) {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    Ended::of(
        Command::new("ip")
            .env("PATH", path)
            .args(arguments.split(' ')),
    )
    .exits(0);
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
