//! The files in `dashboards/`, with a real Prometheus on a live sensor.

pub mod common;

use std::fs::{self, File};
use std::process::{Child, Stdio};

use serde_json::Value;

use common::network::{datagram, injector, isolated, veth};
use common::{Ended, Running, Sandbox, eventually, http};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/dashboards");
const PROMETHEUS: &str = "127.0.0.1:9090";

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn shipped(name: &str) -> String {
    fs::read_to_string(format!("{FOLDER}/{name}")).unwrap()
}

/// The values of the series that it gives now.
fn query(expression: &str) -> Vec<f64> {
    let encoded: String = expression.bytes().map(|it| format!("%{it:02x}")).collect();
    let request = format!("GET /api/v1/query?query={encoded} HTTP/1.0\r\n\r\n");
    let response = http(PROMETHEUS.parse().unwrap(), &request);
    assert!(
        !response.starts_with("HTTP/1.0 4"),
        "{expression}: {response}"
    );
    let body = response.split_once("\r\n\r\n").unwrap_or_default().1;
    let answer: Value = serde_json::from_str(body).unwrap_or_default();
    let series = answer["data"]["result"].as_array().into_iter().flatten();
    series
        .map(|it| it["value"][1].as_str().unwrap().parse().unwrap())
        .collect()
}

#[test]
#[ignore = "needs prometheus"]
fn every_panel_has_data_and_every_rule_its_metrics() {
    isolated(|| {
        veth("near", "far");
        let sandbox = Sandbox::default();
        let sensor =
            Running::start(sandbox.command("-i near --rules my.re --metrics 9184 --backend model"));
        sandbox.write("alerts.yml", shipped("alerts.yml"));
        sandbox.write(
            "prometheus.yml",
            shipped("prometheus.yml").replace("15s", "200ms"),
        );
        let mut prometheus = sandbox.program("prometheus");
        prometheus.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        prometheus
            .args(["--web.listen-address", PROMETHEUS])
            .stderr(Stdio::null());
        let _server = Server(prometheus.spawn().unwrap());
        eventually("Prometheus", || {
            std::net::TcpStream::connect(PROMETHEUS).is_ok()
        });

        let (dashboard, mut inject): (Value, _) =
            (shipped("grafana.json").parse().unwrap(), injector("far"));
        let mut peaks = Vec::new();
        for panel in dashboard["panels"].as_array().unwrap() {
            for target in panel["targets"].as_array().unwrap() {
                let expression = target["expr"].as_str().unwrap();
                let expression = expression
                    .replace("$instance", ".*")
                    .replace("$__rate_interval", "1m");
                let mut values = Vec::new();
                eventually(&expression, || {
                    inject(&datagram(1, "an attack"));
                    values = query(&expression);
                    !values.is_empty() && values.iter().all(|it| it.is_finite())
                });
                peaks.push((
                    panel["title"].as_str().unwrap(),
                    values.into_iter().fold(0.0, f64::max),
                ));
            }
        }
        for title in [
            "Throughput",
            "Alerts by severity",
            "Memory",
            "Stride",
            "TCAM use",
        ] {
            assert!(
                peaks.iter().any(|it| it.0 == title && it.1 > 0.0),
                "{title} in {peaks:?}"
            );
        }
        assert!(query("regcam_alerts_by_severity_total{severity='1'}")[0] > 0.0);

        // A rule on a metric that does not exist would never fire.
        let rules = shipped("alerts.yml");
        let words = rules.split(|it: char| !it.is_ascii_lowercase() && it != '_');
        for metric in words.filter(|it| it.starts_with("regcam_")) {
            assert!(!query(metric).is_empty(), "{metric}");
        }
        assert_eq!(query("up{job='regcam-ids'}"), [1.0]);

        sandbox.write("scrape", sensor.scrape().split_once("\r\n\r\n").unwrap().1);
        let promtool = |arguments: &[&str]| {
            let scrape = File::open(sandbox.path("scrape")).unwrap();
            Ended::of(sandbox.program("promtool").args(arguments).stdin(scrape)).exits(0)
        };
        promtool(&["check", "metrics"]);
        promtool(&["check", "config", &format!("{FOLDER}/prometheus.yml")]);
        promtool(&["check", "rules", &format!("{FOLDER}/alerts.yml")]);

        drop(sensor);
        eventually("the rule on a dead sensor", || {
            query("ALERTS{alertname='RegcamDown'}") == [1.0]
        });
    });
}
