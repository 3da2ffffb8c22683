//! librdkafka's settings: ours, then the user's. Messages never show a secret among them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaConfRes;

use super::Address;

const MAX_FILE_BYTES: u64 = 1 << 20;
const HIDDEN: &str = "[hidden]";

const DEFAULTS: [(&str, &str); 7] = [
    ("client.id", "regcam-ids"),
    // The spool decides what is given up.
    ("message.timeout.ms", "0"),
    // Fewer alerts overtake one that is retried. Idempotence would let none, but it takes a batch's
    // acknowledgement for that of a refused one before it, which is lost if the broker lets gaps pass.
    ("max.in.flight", "1"),
    // The rest wait in the spool, where they take less room.
    ("queue.buffering.max.messages", "10000"),
    ("reconnect.backoff.max.ms", "1000"),
    ("socket.keepalive.enable", "true"),
    // As the Java client does.
    ("partitioner", "murmur2_random"),
];

/// Other names of settings. Under two names, either value might win.
const ALIASES: [(&str, &str); 4] = [
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("max.in.flight.requests.per.connection", "max.in.flight"),
    ("metadata.broker.list", "bootstrap.servers"),
    ("request.required.acks", "acks"),
];

pub struct Settings {
    pub config: ClientConfig,
    /// Longest first, since one may hold another.
    secrets: Vec<String>,
}

impl Settings {
    pub fn load(address: &Address, file: Option<&Path>) -> anyhow::Result<Self> {
        let mut settings = Self {
            config: ClientConfig::new(),
            secrets: Vec::new(),
        };
        settings.config.set("bootstrap.servers", &address.brokers);
        for (key, value) in DEFAULTS {
            settings.config.set(key, value);
        }
        if let Some(path) = file {
            let text = read(path).with_context(|| format!("cannot read {}", path.display()))?;
            for (number, line) in (1..).zip(text.lines().map(str::trim)) {
                if !line.is_empty() && !line.starts_with('#') {
                    let place = || format!("{}:{number}", path.display());
                    settings.add(line).with_context(place)?;
                }
            }
        }
        if settings.is_verbose() {
            settings.config.set_log_level(RDKafkaLogLevel::Debug);
        }
        settings.secrets.sort_by_key(|it| usize::MAX - it.len());
        Ok(settings)
    }

    /// Errors quote only a name that librdkafka knows: any other text may be a stray secret.
    fn add(&mut self, line: &str) -> anyhow::Result<()> {
        let (key, value) = line.split_once('=').context("expected NAME=VALUE")?;
        let (key, value) = (key.trim(), value.trim());
        let mut alone = ClientConfig::new();
        alone
            .set(key, value)
            .create_native_config()
            .map_err(|error| match error {
                KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN, ..) => {
                    anyhow!("librdkafka has no setting of this name")
                }
                KafkaError::ClientConfig(_, why, ..)
                    if why.contains("not supported in this build") =>
                {
                    anyhow!("this build of librdkafka does not support {key}, or this value of it")
                }
                KafkaError::ClientConfig(..) => anyhow!("librdkafka refuses this value of {key}"),
                _ => anyhow!("the line holds a NUL"),
            })?;

        // librdkafka takes a topic's settings with this prefix too.
        let is_prefixed = |rest: &&str| !rest.starts_with("metadata.") && *rest != "blacklist";
        let key = key
            .strip_prefix("topic.")
            .filter(is_prefixed)
            .unwrap_or(key);
        let alias = ALIASES.iter().find(|(alias, _)| *alias == key);
        let key = alias.map_or(key, |(_, name)| name);
        match key {
            "bootstrap.servers" => bail!("the brokers are those of --alerts"),
            "acks" if !matches!(value, "all" | "-1" | "1") => {
                bail!("{key} must be all or 1, or alerts could be lost unnoticed")
            }
            "delivery.report.only.error" | "transactional.id" => {
                bail!("{key} cannot be set, as each alert has to be acknowledged")
            }
            _ => {}
        }
        let words = ["password", "passphrase", "secret", ".pem", ".config"];
        // A value with `=` in it may be two lines run together.
        if !value.is_empty() && (words.iter().any(|it| key.contains(it)) || value.contains('=')) {
            self.secrets.push(value.into());
        }
        self.config.set(key, value);
        Ok(())
    }

    /// Whether the user has asked for librdkafka's log.
    pub fn is_verbose(&self) -> bool {
        self.config.get("debug").is_some()
    }

    /// For all text that comes from librdkafka.
    pub fn redact(&self, text: &str) -> String {
        let hide = |text: String, secret: &String| text.replace(secret, HIDDEN);
        self.secrets.iter().fold(text.into(), hide)
    }
}

fn read(path: &Path) -> anyhow::Result<String> {
    let mut text = String::new();
    let mut file = std::fs::File::open(path)?.take(MAX_FILE_BYTES);
    file.read_to_string(&mut text)?;
    ensure!(file.limit() > 0, "it is too large for a file of settings");
    Ok(text)
}
