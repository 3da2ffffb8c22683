//! A sensor on the loopback interface of a test's own namespace, and numbered alerts for it.

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use super::common::{eventually, http, metric};

/// Each datagram of `attack` raises one alert.
pub const LIVE: &str = "-i lo --filter udp --rules my.re --workers 1 --metrics 9184";

/// The number of an alert is its destination port.
pub fn attack(numbers: Range<u16>) {
    let socket = UdpSocket::bind("127.0.0.1:60000").unwrap();
    for port in numbers {
        socket.send_to(b"attack", ("127.0.0.1", port)).unwrap();
    }
}

/// Fails unless all lines are whole.
pub fn numbers(lines: &str) -> Vec<u16> {
    assert!(lines.is_empty() || lines.ends_with('\n'));
    let number = |line| {
        let alert: serde_json::Value = serde_json::from_str(line).unwrap();
        alert["dest_port"].as_u64().unwrap() as u16
    };
    lines.lines().map(number).collect()
}

pub fn get(path: &str) -> String {
    let address = SocketAddr::from(([127, 0, 0, 1], 9184));
    http(address, &format!("GET {path} HTTP/1.1\r\n\r\n"))
}

#[track_caller]
pub fn await_health(status: u16, text: &str) {
    eventually(text, || {
        let response = get("/healthz");
        response.starts_with(&format!("HTTP/1.1 {status}")) && response.contains(text)
    });
}

#[derive(Debug, Default)]
pub struct Books {
    pub raised: u16,
    pub written: u16,
    pub lost: u16,
    pub waiting: u16,
    pub bytes: usize,
}

/// Every scrape on the way has to balance.
#[track_caller]
pub fn await_books(hold: impl Fn(&Books) -> bool) -> Books {
    let mut books = Books::default();
    eventually("the books", || {
        let scrape = get("/metrics");
        let value = |name: &str| metric(&scrape, &format!("regcam_{name}"));
        books = Books {
            raised: value("alerts_total") as u16,
            written: value("alerts_written_total") as u16,
            lost: value("alerts_lost_total") as u16,
            waiting: value("alerts_waiting") as u16,
            bytes: value("alert_spool_bytes") as usize,
        };
        assert_eq!(books.raised, books.written + books.lost + books.waiting);
        hold(&books)
    });
    books
}
