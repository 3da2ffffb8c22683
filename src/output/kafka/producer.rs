//! Takes alerts to Kafka. One counts as written when the broker has acknowledged it.

use std::collections::{BTreeMap, VecDeque};
use std::io::ErrorKind;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientContext, Message};

use super::Address;
use super::settings::Settings;
use crate::output::format::flow_id_of;
use crate::output::{Courier, Errand, Spool, printable};

/// The wait for acknowledgements, and so the longest that a new alert waits for this thread.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(50);
/// Between attempts with what the cluster has refused, and between probes.
const RETRY_TIME: Duration = Duration::from_millis(500);
/// A cluster that has not answered for so long is in trouble.
const ANSWER_TIME: Duration = Duration::from_secs(2);

/// What librdkafka has reported since it was last looked at, and what it has yet to.
#[derive(Default)]
struct News {
    acknowledged: u64,
    acknowledged_bytes: usize,
    refused: Vec<(Vec<u8>, KafkaError)>,
    error: Option<String>,
    log: Vec<String>,
    /// How many records librdkafka has, by the millisecond at which it got them.
    in_flight: BTreeMap<usize, u64>,
}

impl News {
    fn land(&mut self, sent_ms: usize) {
        match self.in_flight.get_mut(&sent_ms) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.in_flight.remove(&sent_ms),
        }
    }
}

#[derive(Clone, Default)]
struct Inbox(Arc<Mutex<News>>);

impl Inbox {
    fn lock(&self) -> MutexGuard<'_, News> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientContext for Inbox {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, text: &str) {
        self.lock().log.push(format!("{facility} {text}"));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // That all brokers are down says less than why one of them is.
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            self.lock().error = Some(reason.into());
        } else {
            self.lock().error.get_or_insert_default();
        }
    }
}

impl ProducerContext for Inbox {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, sent_ms: usize) {
        let mut news = self.lock();
        news.land(sent_ms);
        match result {
            Ok(message) => {
                news.acknowledged += 1;
                news.acknowledged_bytes += message.payload_len() + 1;
            }
            Err((error, message)) => {
                let record = message.payload().unwrap_or_default().to_vec();
                news.refused.push((record, error.clone()));
            }
        }
    }
}

pub struct Kafka {
    address: Address,
    settings: Settings,
    patience: Duration,
    producer: BaseProducer<Inbox>,
    inbox: Inbox,
    /// Records, which are lines without their break, that librdkafka does not have.
    unsent: VecDeque<Vec<u8>>,
    start: Instant,
    /// Nothing is sent before then.
    resume: Instant,
    /// The last error, until the cluster has answered since. Empty if its cause is unknown.
    doubt: Option<String>,
    /// The cluster has refused a record or failed a probe, and has not done well since.
    is_down: bool,
    is_rejection_told: bool,
}

fn connect(settings: &Settings, inbox: &Inbox) -> anyhow::Result<BaseProducer<Inbox>> {
    let producer = settings.config.create_with_context(inbox.clone());
    producer.map_err(|error| {
        let why = settings.redact(&error.to_string());
        anyhow!("cannot start the Kafka client: {why}")
    })
}

impl Kafka {
    pub fn new(address: Address, settings: Settings, patience: Duration) -> anyhow::Result<Self> {
        let inbox = Inbox::default();
        Ok(Self {
            producer: connect(&settings, &inbox)?,
            address,
            settings,
            patience,
            inbox,
            unsent: VecDeque::new(),
            start: Instant::now(),
            resume: Instant::now(),
            doubt: Some(String::new()),
            is_down: false,
            is_rejection_told: false,
        })
    }

    /// Hands librdkafka as much as it takes.
    fn send(&mut self) {
        let now_ms = self.start.elapsed().as_millis() as usize;
        while let Some(record) = self.unsent.pop_front() {
            let message = BaseRecord::with_opaque_to(&self.address.topic, now_ms);
            let message = message.key(flow_id_of(&record)).payload(&record[..]);
            match self.producer.send(message).map_err(|(error, _)| error) {
                // Its report comes only in `poll`, on this thread.
                Ok(()) => *self.inbox.lock().in_flight.entry(now_ms).or_default() += 1,
                Err(KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull)) => {
                    return self.unsent.push_front(record);
                }
                Err(error) => return self.inbox.lock().refused.push((record, error)),
            }
        }
    }

    /// How long librdkafka has had the oldest record that it has.
    fn oldest_in_flight(&self) -> Option<Duration> {
        let sent_ms = *self.inbox.lock().in_flight.first_key_value()?.0;
        let sent = self.start + Duration::from_millis(sent_ms as u64);
        Some(sent.elapsed())
    }

    fn read_news(&mut self, errand: &Errand) {
        self.producer.poll(BUSY_POLL);
        let mut news = std::mem::take(&mut *self.inbox.lock());
        self.inbox.lock().in_flight = std::mem::take(&mut news.in_flight);
        if self.settings.is_verbose() {
            for line in &news.log {
                let line = self.settings.redact(line);
                errand.progress.tell(format!("kafka: {}", printable(&line)));
            }
        }
        let spool = &errand.spool;
        spool.settle(news.acknowledged, 0, news.acknowledged_bytes);
        if news.acknowledged > 0 {
            (self.doubt, self.is_down) = (None, false);
        }
        match news.error {
            Some(error) if error.is_empty() => _ = self.doubt.get_or_insert(error),
            Some(error) => self.doubt = Some(error),
            None => {}
        }
        for (record, error) in news.refused.into_iter().rev() {
            if is_the_records_fault(&error) {
                if !std::mem::replace(&mut self.is_rejection_told, true) {
                    let why = printable(&self.fault(&error.to_string())).to_string();
                    let warning = format!("warning: {why}; all such alerts are counted as lost");
                    errand.progress.tell(warning);
                }
                // Only now, since the run may end with it.
                spool.settle(0, 1, record.len() + 1);
            } else {
                self.unsent.push_front(record);
                self.resume = Instant::now() + RETRY_TIME;
                (self.doubt, self.is_down) = (Some(error.to_string()), true);
            }
        }
    }

    fn fault(&self, why: &str) -> String {
        let why = match why {
            "" => "no broker answers".into(),
            why => self.settings.redact(why),
        };
        format!("cannot write to {}: {why}", self.address)
    }

    /// With no alert to send, only asking shows whether an error meant an outage, and when that is
    /// over. With some, librdkafka keeps quiet about a missing topic for 30 s.
    fn wants_probe(&self) -> bool {
        match self.oldest_in_flight() {
            Some(age) => age > ANSWER_TIME / 2,
            None => self.unsent.is_empty() && self.doubt.is_some(),
        }
    }

    fn probe(&mut self, errand: &Errand) {
        let topic = Some(&self.address.topic[..]);
        let answer = self.producer.client().fetch_metadata(topic, ANSWER_TIME);
        self.read_news(errand);
        let refusal = answer.map(|it| it.topics().first().and_then(|topic| topic.error()));
        match refusal.map(|code| code.map(RDKafkaErrorCode::from)) {
            // The latter is said of a topic that is being created.
            Ok(None | Some(RDKafkaErrorCode::LeaderNotAvailable)) => self.doubt = None,
            Ok(Some(code)) => self.doubt = Some(code.to_string()),
            Err(_) => _ = self.doubt.get_or_insert_default(),
        }
        self.is_down = self.doubt.is_some();
    }

    /// Says whether there is an outage, and ends a run on files that has waited long enough.
    fn assess(&self, spool: &Spool) {
        // One partition may be stuck while the others move.
        let oldest = self.oldest_in_flight().unwrap_or_default();
        let stalled_for = spool.stalled_for().max(oldest);
        let fault = || self.fault(self.doubt.as_deref().unwrap_or("no acknowledgement comes"));
        if !spool.is_live() && stalled_for > self.patience {
            let time = humantime::format_duration(self.patience);
            let why = format!("gave up after {time} (--kafka-timeout): {}", fault());
            spool.give_up(ErrorKind::TimedOut, why);
        }
        spool.set_fault((self.is_down || stalled_for > ANSWER_TIME).then(fault));
    }
}

/// Whether no later attempt could succeed.
fn is_the_records_fault(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
    let code = error.rdkafka_error_code();
    matches!(
        code,
        Some(MessageSizeTooLarge | MessageBatchTooLarge | InvalidRecord)
    )
}

impl Courier for Kafka {
    fn name(&self) -> String {
        self.address.to_string()
    }

    fn deliver(mut self: Box<Self>, errand: Errand) {
        let (spool, mut next_probe) = (&errand.spool, Instant::now());
        while !spool.has_ended() {
            if self.unsent.is_empty() {
                let lines = spool.take(match self.oldest_in_flight() {
                    None => IDLE_POLL,
                    Some(_) => Duration::ZERO,
                });
                let mut start = 0;
                for end in memchr::memchr_iter(b'\n', &lines) {
                    self.unsent.push_back(lines[start..end].to_vec());
                    start = end + 1;
                }
            }
            if Instant::now() >= self.resume {
                self.send();
            }
            if self.wants_probe() && Instant::now() >= next_probe {
                self.probe(&errand);
                next_probe = Instant::now() + RETRY_TIME;
            }
            self.read_news(&errand);
            self.assess(spool);
            // Only an idempotent producer has fatal errors. It hands back all that it had.
            if self.oldest_in_flight().is_none() && self.producer.client().fatal_error().is_some() {
                match connect(&self.settings, &self.inbox) {
                    Ok(producer) => self.producer = producer,
                    Err(error) => spool.give_up(ErrorKind::Other, error.to_string()),
                }
            }
        }
        // The process is about to end, and must not meet librdkafka half destroyed.
        std::mem::forget(self);
    }
}
