use serde_json::json;

use super::Buffer::*;
use super::*;

pub const GET: &str = "GET / HTTP/1.1\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

fn request(fields: &str) -> Talk {
    Talk::new().client(format!("GET / HTTP/1.1\r\n{fields}\r\n"))
}

#[test]
fn a_request_fills_every_buffer() {
    let fields = "Host: WWW.Example.com:81\r\nUser-Agent:  ua \r\nCookie: a=1\r\nAccept: t\r\n\
        Accept-Encoding: e\r\nAccept-Language: l\r\nReferer: r\r\nConnection: c\r\n\
        Content-Type: y\r\nContent-Length: 4\r\n\r\n";
    let talk = Talk::new().client(format!("POST /a/../%62?q HTTP/1.0\r\n{fields}body"));
    let tidy = fields.replace("  ua ", " ua");
    for (buffer, expected) in [
        (HttpMethod, "POST"),
        (HttpUri, "/b?q"),
        (HttpUriRaw, "/a/../%62?q"),
        (HttpProtocol, "HTTP/1.0"),
        (HttpRequestLine, "POST /a/../%62?q HTTP/1.0"),
        (HttpHost, "www.example.com"),
        (HttpHostRaw, "WWW.Example.com:81"),
        (HttpUserAgent, "ua"),
        (HttpCookie, "a=1"),
        (HttpAccept, "t"),
        (HttpAcceptEncoding, "e"),
        (HttpAcceptLanguage, "l"),
        (HttpReferer, "r"),
        (HttpConnection, "c"),
        (HttpContentType, "y"),
        (HttpContentLength, "4"),
        (HttpHeaderRaw, fields),
        (
            HttpHeader,
            &tidy
                .replace("Cookie: a=1\r\n", "")
                .replace("\r\n\r\n", "\r\n"),
        ),
        (HttpStart, &format!("POST /a/../%62?q HTTP/1.0\r\n{tidy}")),
        (HttpRequestBody, "body"),
        (FileData, "body"),
    ] {
        assert_eq!(talk.texts(buffer), [expected], "{buffer:?}");
    }
}

#[test]
fn a_response_fills_every_buffer() {
    let talk = request("").server(
        "HTTP/1.1 302 Moved on\r\nServer: s\r\nLocation: /l\r\nSet-Cookie: k\r\nContent-Length: 1\r\n\r\nx",
    );
    for (buffer, expected) in [
        (HttpResponseLine, "HTTP/1.1 302 Moved on\r\n"),
        (HttpStatusCode, "302"),
        (HttpStatusMessage, "Moved on"),
        (HttpServer, "s"),
        (HttpLocation, "/l"),
        (HttpCookie, "k"),
        (
            HttpHeader,
            "Server: s\r\nLocation: /l\r\nContent-Length: 1\r\n",
        ),
        (
            HttpHeaderNames,
            "\r\nServer\r\nLocation\r\nSet-Cookie\r\nContent-Length\r\n\r\n",
        ),
        (HttpResponseBody, "x"),
        (FileData, "x"),
    ] {
        assert_eq!(talk.texts(buffer).last().unwrap(), expected, "{buffer:?}");
    }
}

#[test]
fn alerts_on_a_response_carry_its_request() {
    let talk = request("Host: h:81\r\nUser-Agent: u\r\n")
        .server("HTTP/1.1 404 No\r\nContent-Type: text/html; a=b\r\nContent-Length: 2\r\n\r\nno");
    let expected = json!({"tx_id": 0, "http": {
        "hostname": "h", "http_port": 81, "url": "/", "http_user_agent": "u", "http_method": "GET",
        "http_content_type": "text/html", "protocol": "HTTP/1.1", "status": 404, "length": 2,
    }});
    assert_eq!(talk.record.eve, expected);
}

#[test]
fn repeated_fields_are_joined_where_the_first_stood() {
    let talk = request("A: 1\r\nB: 2\r\na: 3\r\nContent-Length: 0\r\nContent-Length: 9\r\n");
    assert_eq!(
        talk.texts(HttpRequestHeader),
        ["A: 1, 3", "B: 2", "Content-Length: 0"]
    );
}

#[test]
fn folded_fields_are_unfolded() {
    assert_eq!(
        request("User-Agent: a\r\n \tb\r\n").texts(HttpUserAgent),
        ["a \tb"]
    );
}

#[test]
fn zeros_in_its_name_do_not_hide_a_field() {
    let talk = request("\0User-\0Agent\0: a\r\nHo\0\0t: h\r\n");
    assert_eq!(talk.texts(HttpUserAgent), ["a"]);
    assert_eq!(talk.texts(HttpHost), NONE);
}

#[test]
fn a_fold_may_fall_within_a_name() {
    assert_eq!(request("Host\r\n : h\r\n").texts(HttpHost), ["h"]);
}

#[test]
fn neither_a_lone_return_nor_a_fold_hides_a_field_of_a_response() {
    for fields in ["A: 1\rServer: s", "A: 1\r\n Server: s"] {
        let talk = request("").server(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n"));
        assert_eq!(talk.texts(HttpServer), ["s"]);
    }
}

#[test]
fn lines_may_end_in_a_bare_line_feed() {
    let talk = Talk::new().client("GET /a HTTP/1.1\nHost: h\n\nGET /b HTTP/1.1\n\n");
    assert_eq!(talk.texts(HttpUri), ["/a", "/b"]);
    assert_eq!(talk.texts(HttpHeader)[0], "Host: h\r\n");
}

#[test]
fn targets_are_normalised() {
    for (target, expected) in [
        ("/a/./b/../c", "/a/c"),
        ("/../../a", "/a"),
        ("/a/b/../", "/a"),
        ("/a/.", "/a"),
        ("/a/", "/a/"),
        ("/a b c", "/a b c"),
        ("/%u0100%c4%81%u1234%e2%82x", "/Aa??x"),
        ("a:b/c", "/c"),
        ("//a///b", "/a/b"),
        ("/a\\b%5cc%2fd", "/a/b/c/d"),
        ("/%2e%2e/%41", "/A"),
        ("/%2541", "/%41"),
        ("/%u0041%uff0e", "/A."),
        ("/a%c0%afb", "/a/b"),
        ("/a%c3?q", "/a?q"),
        ("/a/.%e2", "/a"),
        ("/a%f0%9f%98", "/a??"),
        ("/%ed%a0%80-%f4%90%80%80-%f5%80", "/???-????-??"),
        ("/%zz%4", "/%zz%4"),
        ("/a?b=%41+/../c", "/a?b=A+/../c"),
        ("http://user@host:81/a?b", "/a?b"),
    ] {
        let talk = Talk::new().client(format!("GET {target} HTTP/1.1\r\n"));
        assert_eq!(talk.texts(HttpUri), [expected], "{target}");
    }
}

#[test]
fn the_host_in_the_target_beats_the_field() {
    let talk = Talk::new().client("GET http://A.example.:81/ HTTP/1.1\r\nHost: b\r\n\r\n");
    assert_eq!(talk.texts(HttpHost), ["a.example"]);
    assert_eq!(talk.texts(HttpHostRaw), ["a.example"]);
}

#[test]
fn a_target_that_names_no_host_leaves_it_to_the_field() {
    for start in ["CONNECT /", "GET http://:81/", "GET http://u@../"] {
        let talk = Talk::new().client(format!("{start} HTTP/1.1\r\nHost: b\r\n\r\n"));
        assert_eq!(talk.texts(HttpHost), ["b"], "{start}");
    }
}

#[test]
fn pipelined_responses_find_their_requests() {
    let talk = Talk::new()
        .client("GET /a HTTP/1.1\r\n\r\nHEAD /b HTTP/1.1\r\n\r\nGET /c HTTP/1.1\r\n\r\n")
        .server([OK, "HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\n", OK].concat());
    assert_eq!(talk.ids(HttpStatusCode), [0, 1, 2]);
    assert_eq!(talk.ids(FileData), [0, 2]);
    assert_eq!(talk.record.eve["http"]["url"], "/c");
}

#[test]
fn waiting_requests_are_limited() {
    let talk = Talk::new().client(GET.repeat(20_000));
    assert_eq!(talk.shown(HttpUri).count(), 20_000);
    assert!(talk.session.heap_bytes() < 1 << 20);
}

const EXPECTING: &str = "PUT / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n";

#[test]
fn an_interim_response_does_not_end_the_exchange() {
    let talk = Talk::new()
        .client(EXPECTING)
        .server("HTTP/1.1 100 Continue\r\n\r\n");
    let talk = talk.client("body").server(OK);
    assert_eq!(talk.texts(HttpRequestBody), ["body"]);
    assert_eq!(talk.ids(HttpResponseBody), [0]);
}

#[test]
fn a_body_that_was_refused_is_not_waited_for() {
    let talk = Talk::new()
        .client(EXPECTING)
        .server("HTTP/1.1 417 No\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(talk.client(GET).texts(HttpMethod), ["PUT", "GET"]);
}

const CONNECT: &str = "CONNECT h:443 HTTP/1.1\r\n\r\n";

#[test]
fn a_tunnel_is_recognised_afresh_even_if_the_client_did_not_wait() {
    let (open, hello) = (
        "HTTP/1.1 200 OK\r\n\r\n",
        tls::client_hello("inner.example"),
    );
    let patient = Talk::new().client(CONNECT).server(open).client(&hello);
    let hasty = Talk::new().client(CONNECT).client(&hello).server(open);
    for talk in [patient, hasty] {
        assert_eq!(talk.texts(TlsSni), ["inner.example"]);
        assert_eq!(talk.session.original_protocol(), Some(AppProtocol::Http));

        assert_ne!(talk.ids(TlsSni), talk.ids(HttpMethod));
    }
}

#[test]
fn a_refused_tunnel_stays_http() {
    let talk = Talk::new()
        .client(CONNECT)
        .client(GET)
        .server("HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(talk.texts(HttpMethod), ["CONNECT", "GET"]);
}

#[test]
fn an_upgrade_ends_http() {
    let talk =
        request("Upgrade: websocket\r\n").server("HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n");
    let talk = talk
        .client("a frame or two\n")
        .server("another frame\n")
        .close();
    assert_eq!(talk.texts(FileData), NONE);
    assert_eq!(talk.texts(HttpMethod), ["GET"]);
}

#[test]
fn the_oldest_http_has_no_heads() {
    let talk = Talk::new()
        .client("GET /old\r\n")
        .server("<html>\nold")
        .close();
    assert_eq!(talk.texts(HttpUri), ["/old"]);
    assert_eq!(talk.texts(FileData), ["<html>\nold"]);
}

#[test]
fn a_missing_protocol_does_not_hide_the_fields() {
    assert_eq!(
        Talk::new()
            .client("GET /\r\nHost: h\r\n\r\n")
            .texts(HttpHost),
        ["h"]
    );
}

#[test]
fn fields_are_shown_if_the_head_never_ends() {
    assert_eq!(
        Talk::new()
            .client("GET / HTTP/1.1\r\nHost: h")
            .close()
            .texts(HttpHost),
        ["h"]
    );
}

#[test]
fn a_head_past_the_limit_is_counted_and_the_next_one_read() {
    let limits = Limits {
        header_bytes: 100,
        ..Limits::default()
    };
    let long = format!(
        "GET / HTTP/1.1\r\nA: {}\r\nHost: h\r\n\r\n",
        "a".repeat(995)
    );
    let talk = Talk::limited(limits).client(long).client(GET);
    assert_eq!(talk.skipped(Skip::HeaderLimit), 1000);
    assert_eq!(talk.texts(HttpHost), ["h"]);
    assert_eq!(talk.ids(HttpUri), [0, 1]);
}

#[test]
fn reading_resumes_at_the_first_line_behind_a_hole() {
    let talk = Talk::new()
        .client("GET /a HTTP/1.1\r\nHo")
        .hole(CLIENT, 90)
        .client("x=1\ny=2POST /b HTTP/1.1\r\n\r\n");
    assert_eq!(
        talk.texts(HttpRequestLine),
        ["GET /a HTTP/1.1", "POST /b HTTP/1.1"]
    );
    assert_eq!(talk.skipped(Skip::Unparsed), 7);
    let talk = talk.hole(SERVER, 500).server(format!("</html>{OK}"));
    assert_eq!(talk.texts(FileData)[0], "</html>");
    assert_eq!(talk.ids(FileData), [1, 1]);
}
