//! Alerts to librdkafka's mock cluster. Each test runs in a network namespace of its own.
#![cfg(feature = "kafka")]

#[path = "common/alerting.rs"]
pub mod alerting;
pub mod common;

use std::collections::BTreeSet;
use std::time::Duration;

use alerting::{LIVE, attack, await_books, await_health, numbers};
use common::capture::Capture;
use common::network::isolated;
use common::{Running, Sandbox, eventually};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

const PARTITIONS: i32 = 3;

struct Cluster(MockCluster<'static, DefaultProducerContext>);

impl Cluster {
    fn new(brokers: i32) -> Self {
        let mock = MockCluster::new(brokers).unwrap();
        mock.create_topic("alerts", PARTITIONS, 1).unwrap();
        Self(mock)
    }

    fn flag(&self) -> String {
        format!("--alerts kafka://{}/alerts", self.0.bootstrap_servers())
    }

    /// All messages as lines, partition by partition. Checks that each is keyed by its flow.
    fn lines(&self) -> String {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.0.bootstrap_servers());
        config.set("fetch.wait.max.ms", "10");
        let consumer: BaseConsumer = config.set("group.id", "test").create().unwrap();
        let (mut wanted, mut count) = (TopicPartitionList::new(), 0);
        for partition in 0..PARTITIONS {
            let ends = consumer.fetch_watermarks("alerts", partition, Duration::from_secs(60));
            count += ends.unwrap().1 as usize;
            let added = wanted.add_partition_offset("alerts", partition, Offset::Offset(0));
            added.unwrap();
        }
        consumer.assign(&wanted).unwrap();
        let mut lines = Vec::new();
        eventually("the messages", || {
            while let Some(Ok(message)) = consumer.poll(Duration::from_millis(20)) {
                let record = message.payload_view::<str>().unwrap().unwrap();
                let alert: serde_json::Value = serde_json::from_str(record).unwrap();
                let flow = alert["flow_id"].as_u64().unwrap().to_string();
                assert_eq!(message.key(), Some(flow.as_bytes()));
                lines.push((message.partition(), format!("{record}\n")));
            }
            lines.len() == count
        });
        lines.sort_by_key(|&(partition, _)| partition);
        lines.into_iter().map(|(_, line)| line).collect()
    }

    /// Each once, however often it came.
    fn numbers(&self) -> impl Iterator<Item = u16> {
        BTreeSet::from_iter(numbers(&self.lines())).into_iter()
    }
}

/// Its `a.pcap` has so many alerts, on one flow.
fn with_capture(alerts: usize) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("my.re", "/x/\n");
    sandbox.write(
        "a.pcap",
        &Capture::default().tcp(1, &"x".repeat(alerts)).bytes,
    );
    sandbox
}

const READ: &str = "-r a.pcap --rules my.re --every-match";

#[test]
fn a_capture_gives_the_records_of_a_file_in_order() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(2), with_capture(5000));
        sandbox.run(&format!("{READ} {}", cluster.flag())).exits(0);
        assert!(cluster.lines() == sandbox.run(READ).stdout);
    });
}

#[test]
fn a_refused_batch_arrives_though_later_ones_were_accepted() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), with_capture(3000));
        let refusal = RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS;
        let errors = [refusal, RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR, refusal];
        cluster.0.request_errors(RDKafkaApiKey::Produce, &errors);
        sandbox.write("kafka.conf", "batch.num.messages=100");
        let command = format!("{READ} {} --kafka-config kafka.conf", cluster.flag());
        sandbox.run(&command).exits(0);
        let (sent, wanted) = (cluster.lines(), sandbox.run(READ).stdout);
        assert!(BTreeSet::from_iter(sent.lines()) == BTreeSet::from_iter(wanted.lines()));
    });
}

#[test]
fn what_the_cluster_refuses_is_sent_again_unless_it_never_could_pass() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), with_capture(1));
        let command = format!("{READ} {}", cluster.flag());
        let fail = |error| cluster.0.request_errors(RDKafkaApiKey::Produce, &[error]);
        fail(RDKafkaRespErr::RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE);
        let ended = sandbox.run(&command).exits(1).says("too large");
        ended.says("0 written, 1 lost");
        fail(RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED);
        sandbox.run(&command).exits(0);
        // This one is fatal to an idempotent client, which has to be replaced.
        fail(RDKafkaRespErr::RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER);
        sandbox.write("kafka.conf", "enable.idempotence=true");
        sandbox
            .run(&format!("{command} --kafka-config kafka.conf"))
            .exits(0);
        assert_eq!(numbers(&cluster.lines()), [80, 80]);
    });
}

#[test]
fn a_missing_topic_is_named_as_the_cause() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), with_capture(1));
        let missing = RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART;
        cluster.0.topic_error("alerts", missing).unwrap();
        let flags = format!(
            "{} --metrics 9184 --alert-flush-timeout 100ms",
            cluster.flag()
        );
        let sensor = Running::start(sandbox.command(&format!("{READ} {flags}")));
        await_books(|it| it.waiting == 1);
        await_health(503, "Unknown topic");
        sensor.signal(libc::SIGINT);
        sensor.wait().exits(1).says("1 alert lost");
    });
}

#[test]
fn every_alert_arrives_after_an_outage_of_ten_seconds() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), Sandbox::default());
        let sensor = Running::start(sandbox.command(&format!("{LIVE} {}", cluster.flag())));
        attack(1..101);
        await_books(|it| it.written > 0);
        cluster.0.broker_down(1).unwrap();
        for second in 1..=10 {
            attack(100 * second + 1..100 * second + 101);
            std::thread::sleep(Duration::from_secs(1));
        }
        sensor.hears("warning: ");
        await_health(503, "cannot write to kafka://");
        assert!(await_books(|it| it.raised == 1100).waiting >= 1000);

        cluster.0.broker_up(1).unwrap();
        assert!(sensor.hears("takes alerts again").ends_with("; 0 lost\n"));
        await_books(|it| it.written == 1100);
        await_health(200, "ok");
        sensor.signal(libc::SIGTERM);
        sensor.wait().exits(0);
        assert!(cluster.numbers().eq(1..1101));
    });
}

#[test]
fn what_overflows_the_spool_or_is_left_at_the_exit_is_counted() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), Sandbox::default());
        cluster.0.broker_down(1).unwrap();
        let flags = format!(
            "{} --alert-spool 16K --alert-flush-timeout 200ms",
            cluster.flag()
        );
        let sensor = Running::start(sandbox.command(&format!("{LIVE} {flags}")));
        // It shows before any alert has to wait.
        await_health(503, "Connection refused");
        attack(1..201);
        sensor.hears("new alerts are being lost");
        let books = await_books(|it| it.raised == 200);
        assert!(books.waiting > 0 && books.lost > 0 && books.bytes <= 16 << 10);

        cluster.0.broker_up(1).unwrap();
        let (kept, lost) = (books.waiting, books.lost + 10);
        await_books(|it| it.written == kept);
        assert!(cluster.numbers().eq(1..=kept));

        cluster.0.broker_down(1).unwrap();
        await_health(503, "cannot write to kafka://");
        attack(201..211);
        await_books(|it| it.waiting == 10);
        sensor.signal(libc::SIGTERM);
        let ended = sensor.wait().exits(1).says("gave up after 200ms");
        ended.says(&format!("210: {kept} written, {lost} lost"));
    });
}

#[test]
fn one_partition_without_a_leader_is_an_outage() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), Sandbox::default());
        cluster.0.partition_leader("alerts", 0, None).unwrap();
        let sensor = Running::start(sandbox.command(&format!("{LIVE} {}", cluster.flag())));
        let mut next = 1;
        eventually("the outage, while other partitions move", || {
            attack(next..next + 5);
            next += 5;
            alerting::get("/healthz").starts_with("HTTP/1.1 503")
        });
        sensor.hears("warning: ");
        cluster.0.partition_leader("alerts", 0, Some(1)).unwrap();
        await_books(|it| it.written == next - 1);
        sensor.hears("takes alerts again");
        assert!(cluster.numbers().eq(1..next));
    });
}

#[test]
fn settings_reach_the_client_and_secrets_reach_no_message() {
    isolated(|| {
        let (cluster, sandbox) = (Cluster::new(1), with_capture(3));
        let flags = format!(
            "{} --kafka-config kafka.conf --kafka-timeout 1s",
            cluster.flag()
        );
        let run = || sandbox.run(&format!("{READ} {flags}")).exits(1);
        run().says("cannot read kafka.conf");
        let login = "security.protocol = sasl_ssl\nsasl.username=me\nsasl.password=hunter2";
        for (last_line, wanted) in [
            ("hunter2", "kafka.conf:5: expected NAME=VALUE"),
            ("hunter2==", "kafka.conf:5: librdkafka has no setting"),
            ("linger.ms=hunter2", "refuses this value of linger.ms"),
            ("request.required.acks=0", "acks must be all or 1"),
            ("topic.acks=0", "acks must be all or 1"),
            (
                "ssl.ca.location=ca.pem sasl.password=hunter2",
                "cannot start the Kafka client",
            ),
            ("sasl.mechanism=hunter2", "mechanism: [hidden]"),
            ("sasl.mechanism=PLAIN\ndebug=all", "kafka: CONNECT"),
            // The mock cluster speaks no TLS.
            (
                "sasl.mechanism=SCRAM-SHA-512",
                "3 alerts lost: gave up after 1s",
            ),
        ] {
            sandbox.write("kafka.conf", format!("# ours\n{login}\n{last_line}\n"));
            let ended = run().says(wanted);
            assert!(!ended.stderr.contains("hunter2"), "{ended:?}");
        }
    });
}
