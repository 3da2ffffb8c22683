//! `kafka://HOST:PORT[,HOST:PORT]/TOPIC`

use std::fmt::{self, Display};
use std::net::Ipv6Addr;
use std::path::Path;

const MAX_TOPIC_LENGTH: usize = 249;

#[derive(Debug, PartialEq, Eq)]
pub struct Address {
    /// With commas between them.
    pub brokers: String,
    pub topic: String,
}

impl Address {
    /// `None` for what is meant as a file's name. Errors do not quote it, as it may hold a password.
    pub fn parse(destination: &Path) -> Option<Result<Self, String>> {
        let text = destination.to_string_lossy();
        let (scheme, rest) = text.split_once(':')?;
        let is_scheme = !scheme.contains('/') && rest.starts_with("//");
        let parsed = match (scheme.eq_ignore_ascii_case("kafka"), is_scheme) {
            (false, false) => return None,
            (true, true) => Self::after_scheme(&rest[2..]),
            _ => Err("it does not begin with kafka://".into()),
        };
        let form = "kafka://HOST:PORT[,HOST:PORT]/TOPIC";
        Some(parsed.map_err(|why| format!("--alerts takes a file or {form}, but {why}")))
    }

    fn after_scheme(text: &str) -> Result<Self, String> {
        if text.contains(['@', '?']) {
            return Err("credentials and settings belong in the file of --kafka-config".into());
        }
        let (brokers, topic) = text.split_once('/').unwrap_or((text, ""));
        for (number, broker) in (1..).zip(brokers.split(',')) {
            check_broker(broker).map_err(|why| format!("broker {number} {why}"))?;
        }
        if topic.is_empty() {
            return Err("the topic is missing".into());
        }
        if !is_name(topic) || topic.len() > MAX_TOPIC_LENGTH || matches!(topic, "." | "..") {
            return Err(format!(
                "a topic's name is up to {MAX_TOPIC_LENGTH} letters, digits, '.', '_' and '-'"
            ));
        }
        Ok(Self {
            brokers: brokers.into(),
            topic: topic.into(),
        })
    }
}

fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    !text.is_empty() && text.chars().all(is_allowed)
}

fn check_broker(broker: &str) -> Result<(), &'static str> {
    let (host, port) = broker.rsplit_once(':').unwrap_or((broker, ""));
    if port.starts_with('+') || !matches!(port.parse::<u16>(), Ok(1..)) {
        return Err("needs a port from 1 to 65535, such as :9092");
    }
    let bracketed = host.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    match is_name(host) || bracketed.is_some_and(|it| it.parse::<Ipv6Addr>().is_ok()) {
        true => Ok(()),
        false => Err("needs a host name, an IPv4 address, or an IPv6 address in brackets"),
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "kafka://{}/{}", self.brokers, self.topic)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_addresses_from_files_and_mistakes() {
        let parse = |text: &str| Address::parse(text.as_ref());
        for text in ["kafka://a:1/t", "kafka://a.b:9092,[::1]:65535/T_1.x-y"] {
            assert_eq!(parse(text).unwrap().unwrap().to_string(), text);
        }
        for text in ["-", "kafka", "kafka.json", "./kafka://a:1/t", "eve-12:00"] {
            assert_eq!(parse(text), None, "{text}");
        }
        for (text, why) in [
            ("kafka:/a:1/t", "does not begin"),
            ("kafka+ssl://a:1/t", "does not begin"),
            ("kafka://", "broker 1 needs a port"),
            ("kafka://a/t", "broker 1 needs a port"),
            ("kafka://a:1,/t", "broker 2 needs a port"),
            ("kafka://a:0/t", "needs a port"),
            ("kafka://a:65536/t", "needs a port"),
            ("kafka://:1/t", "needs a host"),
            ("kafka://::1:1/t", "needs a host"),
            ("kafka://a:1", "topic is missing"),
            ("kafka://a:1/t/u", "topic's name"),
            ("kafka://a:1/..", "topic's name"),
            ("kafka://me:hunter2@a:1/t", "--kafka-config"),
            ("kafka://a:1/t?password=hunter2", "--kafka-config"),
        ] {
            let error = parse(text).unwrap().unwrap_err();
            assert!(error.contains(why) && !error.contains("hunter2"), "{error}");
        }
    }
}
