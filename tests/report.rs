//! `--report`, as text and in a browser.

pub mod common;

use common::traffic::From::Client;
use common::traffic::Traffic;
use common::{Ended, Sandbox};

const MARKUP: &str = "</td><img src=x onerror=alert(1)><script>document.title='owned'</script>";

/// Writes out.html for three alerts, of which one has markup in its message and its bytes.
fn report(flags: &str) -> Sandbox {
    let (sandbox, mut traffic) = (Sandbox::default(), Traffic::to(80));
    traffic.open().send(Client, b"an attack at dawn", 100);
    traffic.next[0] += 9;
    traffic.send(Client, b"after a hole", 100).close().wait(3);
    traffic.open().send(Client, b"one more attack", 100).close();
    traffic.wait(3).datagram(Client, MARKUP.as_bytes());
    let markup =
        format!("alert udp any any -> any any (msg:\"{MARKUP}\"; content:\"<script>\"; sid:5;)");
    sandbox.write("my.rules", markup);
    sandbox.write("<b>in.pcap", &traffic.capture.bytes);
    let ended = sandbox.run(&format!(
        "-r <b>in.pcap --rules my.re --rules my.rules --report out.html {flags}"
    ));
    assert_eq!(ended.exits(0).json_lines().len(), 3);
    sandbox
}

#[test]
fn shows_alerts_with_their_bytes_and_keeps_text_text() {
    for workers in [1, 2] {
        let page = report(&format!("--workers {workers}")).read("out.html");
        for part in [
            "<mark>an attack</mark> at dawn",
            "<mark>&lt;script&gt;</mark>",
            "<td class=\"number\">2</td><td>1000:9001 An &quot;attack&quot;</td>",
            "<td class=\"number\">3</td><td>10.0.0.1</td>",
            "<td class=\"number\">9</td><td>Bytes of a TCP stream that had not been seen",
            "<h1>regcam-ids: &lt;b&gt;in.pcap</h1>",
        ] {
            assert!(page.contains(part), "no {part} in {page}");
        }
        assert_eq!(page.matches(": 1 alert\"").count(), 3);
        assert_eq!(
            (
                page.matches("<script").count(),
                page.matches("<img").count()
            ),
            (1, 0)
        );
    }
}

#[test]
fn says_how_many_alerts_its_table_leaves_out() {
    let page = report("--report-alerts 1").read("out.html");
    assert!(page.contains("leaves out 2 later alerts") && page.contains("<b>3</b>alerts"));
}

#[test]
fn is_only_for_captures_and_replaces_none() {
    let sandbox = report("");
    sandbox
        .run("-i none0 --report out.html")
        .exits(2)
        .says("--report");
    sandbox
        .run("-r <b>in.pcap --report <b>in.pcap")
        .exits(2)
        .says("also an input");
}

#[test]
#[ignore = "needs chromium"]
fn a_browser_filters_the_table_and_runs_nothing_from_packets() {
    let sandbox = report("");
    for (filter, shown) in [("", 3), ("ATTACK", 2), ("attack%20dawn", 1), ("onerror", 1)] {
        let mut browser = sandbox.program("chromium");
        browser.args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
        ]);
        browser.args([
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ]);
        // SAFETY: a plain system call. As root, Chromium starts only without its sandbox.
        browser.args((unsafe { libc::geteuid() } == 0).then_some("--no-sandbox"));
        browser.arg(format!(
            "--user-data-dir={}",
            sandbox.path("profile").display()
        ));
        let address = format!("file://{}#{filter}", sandbox.path("out.html").display());
        let page = Ended::of(browser.args(["--dump-dom", &address]))
            .exits(0)
            .stdout;
        assert!(page.contains(&format!(">{shown} of 3</output>")), "{page}");
        assert_eq!(page.matches("<tr hidden").count(), 3 - shown);
        assert!(page.contains("<title>regcam-ids: ") && !page.contains("<img"));
    }
}
