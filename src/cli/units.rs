//! Flag values with units.

use std::fmt::{self, Display};
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

/// A number of bytes, such as `256M`. The units are powers of 1,024.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

const UNITS: [&str; 5] = ["", "K", "M", "G", "T"];

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let upper = text.to_ascii_uppercase();
        let number = upper.trim_end_matches(char::is_alphabetic);
        let unit = &upper[number.len()..];
        let is_unit = |name: &&str| matches!(unit.strip_prefix(name), Some("" | "B" | "IB"));
        let (Ok(number), Some(power)) =
            (number.trim().parse::<f64>(), UNITS.iter().position(is_unit))
        else {
            return Err("expected a size such as 4096, 64K, 256M or 2G");
        };
        let bytes = number * 1024f64.powi(power as i32);
        match (1.0..=1024f64.powi(4)).contains(&bytes) {
            true => Ok(Self(bytes as usize)),
            false => Err("a size must be from 1 byte to 1T"),
        }
    }
}

impl Size {
    /// For a limit that 0 lifts.
    pub fn or_zero(text: &str) -> Result<Self, &'static str> {
        match text {
            "0" => Ok(Self(0)),
            _ => text.parse(),
        }
    }
}

impl Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let power = (self.0.trailing_zeros() as usize / 10).min(UNITS.len() - 1);
        write!(f, "{}{}", self.0 as u64 >> (10 * power), UNITS[power])
    }
}

/// A length of time, such as `30s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time(pub Duration);

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match humantime::parse_duration(text) {
            Ok(time) if time > Duration::from_secs(365 * 86_400) => Err("at most 365d is allowed"),
            Ok(time) => Ok(Self(time)),
            Err(_) => Err("expected a time with its unit, such as 50ms, 30s, 10m or 1h"),
        }
    }
}

impl Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// `HOST:PORT`, or a bare port, which means loopback.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let address = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    address
        .ok_or_else(|| "expected a port, or an address such as 0.0.0.0:9184 or [::1]:9184".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("1", 1),
            ("512b", 512),
            ("64k", 64 << 10),
            ("256M", 256 << 20),
            ("256 MiB", 256 << 20),
            ("1.5GB", 3 << 29),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
            assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
        }
        for text in ["", "M", "0", "-1", "2T", "1X", "1MM", "nan", "inf", "1é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn times() {
        assert_eq!("50ms".parse(), Ok(Time(Duration::from_millis(50))));
        assert_eq!("10m".parse(), Ok(Time(Duration::from_secs(600))));
        for text in ["", "30", "-1s", "2y", "99999999999999999999s"] {
            assert!(text.parse::<Time>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_bare_port_is_on_loopback() {
        assert_eq!(
            listen_address("9184").unwrap().to_string(),
            "127.0.0.1:9184"
        );
        assert_eq!(listen_address("[::1]:80").unwrap().to_string(), "[::1]:80");
        assert!(listen_address("65536").is_err());
    }
}
