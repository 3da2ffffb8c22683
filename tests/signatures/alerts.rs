//! What a signature's alert says.

use serde_json::json;

use crate::common::Sandbox;
use crate::common::traffic::{From, Traffic};
use crate::run;
use crate::transactions::{QUERY, REQUEST, RESPONSE};

const RULE: &str = r#"http.stat_code; content:"404"; msg:"Not there"; classtype:bad-unknown; rev:3;
    metadata:tag one, tag two, created_at 2020_01_01; target:dest_ip;"#;

#[test]
fn eve_carries_the_protocol_the_metadata_and_the_transaction() {
    let mut traffic = Traffic::exchange(80, &[REQUEST, RESPONSE]);
    traffic.ports[1] = 53;
    traffic.datagram(From::Client, QUERY);
    let rules = [&RULE.replace('\n', ""), r#"dns.query; content:"example";"#];
    let (alerts, _) = run(&traffic, &rules, "--workers 1");
    let [http, dns] = &alerts[..] else {
        panic!("{alerts:?}")
    };
    assert_eq!(
        http["alert"],
        json!({
            "action": "allowed", "gid": 1, "signature_id": 1, "rev": 3, "signature": "Not there",
            "category": "Potentially Bad Traffic", "severity": 2,
            "metadata": {"tag": ["one", "two"], "created_at": ["2020_01_01"]},
            "source": {"ip": "198.51.100.7", "port": 80},
            "target": {"ip": "10.0.0.1", "port": 40001},
        })
    );
    assert_eq!(
        [&http["app_proto"], &http["direction"]],
        ["http", "to_client"]
    );
    assert_eq!(http["src_port"], 80);
    assert_eq!(http["http"]["http_method"], "POST");
    assert_eq!(http["http"]["status"], 404);
    assert_eq!([&dns["app_proto"], &dns["direction"]], ["dns", "to_server"]);
    assert_eq!(dns["dns"]["queries"][0]["rrname"], "example.com");
}

#[test]
fn both_kinds_of_rule_run_from_one_saved_image() {
    let sandbox = Sandbox::default();
    sandbox.write("my.rules", crate::rule(&RULE.replace('\n', ""), 5));
    sandbox.write(
        "in.pcap",
        Traffic::exchange(80, &[REQUEST, RESPONSE, b"attack"])
            .capture
            .bytes,
    );
    sandbox
        .run("compile --rules my.rules --rules my.re --no-cache -o image")
        .exits(0);
    let ended = sandbox
        .run("-r in.pcap --rules image --format fast")
        .exits(0);
    assert_eq!(
        ended.stdout,
        "11/14/2023-22:13:20.000005  [**] [1:5:3] Not there [**] [Classification: Potentially Bad Traffic] \
         [Priority: 2] {TCP} 198.51.100.7:80 -> 10.0.0.1:40001\n\
         11/14/2023-22:13:20.000006  [**] [1000:9001:1] An \"attack\" [**] [Classification: (null)] \
         [Priority: 1] {TCP} 10.0.0.1:40001 -> 198.51.100.7:80\n"
    );
}
