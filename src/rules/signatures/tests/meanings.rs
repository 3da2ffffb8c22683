use serde_json::{Value as Json, json};

use super::*;
use crate::signature::*;

/// The inspections, without the places that they were written in.
fn inspections(signature: &Signature) -> Json {
    fn strip(value: &mut Json) {
        if let Some(item) = value.get_mut("item") {
            *value = item.take();
        }
        match value {
            Json::Array(items) => items.iter_mut().for_each(strip),
            Json::Object(members) => members.values_mut().for_each(strip),
            _ => {}
        }
    }
    let mut value = json!(signature.inspections);
    strip(&mut value);
    value
}

/// Each inspection's buffer, and how many steps it has.
fn shape(options: &str) -> Vec<(Buffer, usize)> {
    with(options)
        .inspections
        .iter()
        .map(|it| (it.buffer, it.steps.len()))
        .collect()
}

fn last_step(options: &str) -> Step {
    with(options)
        .inspections
        .pop()
        .unwrap()
        .steps
        .pop()
        .unwrap()
        .item
}

fn test(option: &str) -> PacketTest {
    with(option).tests.remove(0).item
}

#[test]
fn three_dialects_say_the_same() {
    let forms = [
        (
            Dialect::Suricata,
            r#"http.uri; content:"/a"; depth:9; nocase; pcre:"/b/Ri"; http.header; content:!"c";"#,
        ),
        (
            Dialect::Suricata,
            r#"content:"/a"; depth:9; http_uri; nocase; pcre:"/b/UiR"; content:!"c"; http_header;"#,
        ),
        (
            Dialect::Snort3,
            r#"http_uri; content:"/a",depth 9,nocase; pcre:"/b/iR"; http_header; content:!"c";"#,
        ),
    ];
    for (dialect, options) in forms {
        let signature = with(options);
        let steps = |it: &Signature| [0, 1].map(|index| inspections(it)[index]["steps"].clone());
        assert_eq!(steps(&signature), steps(&with(forms[0].1)));
        assert_eq!(
            (signature.dialect, signature.flow.sides),
            (dialect, Sides::ToServer)
        );
    }
    assert_eq!(
        shape(forms[0].1),
        [(Buffer::HttpUri, 2), (Buffer::HttpHeader, 1)]
    );
    assert_eq!(with(forms[0].1).app, Some(AppProtocol::Http));
}

#[test]
fn a_rule_that_could_be_either_follows_its_file() {
    let doubtful = rule(r#"content:"a"; http_uri; content:"b";"#);
    let first_buffer = |other: &str| {
        let list = all(format!("{doubtful}\n{other}"));
        assert_eq!(list[0].line, 1);
        list[0]
            .inspections
            .iter()
            .find(|it| it.steps[0].span.start == 30)
            .unwrap()
            .buffer
    };
    assert_eq!(first_buffer(""), Buffer::HttpUri);
    assert_eq!(first_buffer("alert http (sid:2;)"), Buffer::HttpRequestBody);
    assert_eq!(with(r#"http_uri; content:"b";"#).dialect, Dialect::Snort3);
    assert_eq!(
        all("alert ssl (service:HTTP,ftp; sid:2;)")[0].services,
        ["http", "ftp"]
    );
}

#[test]
fn matches_find_their_buffers() {
    use Buffer::*;
    let again = r#"http.uri; content:"a"; http.host; content:"b"; http.uri; content:"c";"#;
    assert_eq!(shape(again), [(HttpUri, 2), (HttpHost, 1)]);
    let several = r#"dns.query; content:"a"; dns.query; content:"b";"#;
    assert_eq!(shape(several), [(DnsQuery, 1), (DnsQuery, 1)]);
    let afresh = r#"http_uri; content:"a"; http_cookie; http_uri; content:"b";"#;
    assert_eq!(
        shape(afresh),
        [(HttpUriRaw, 1), (HttpCookie, 0), (HttpUriRaw, 1)]
    );
    let numbers = r#"content:"a"; http_uri; isdataat:1,relative; byte_test:1,=,1,0;"#;
    assert_eq!(shape(numbers), [(Payload, 1), (HttpUri, 2)]);
    assert_eq!(
        shape(r#"file_data; content:"a"; pkt_data; content:"b";"#),
        [(FileData, 1), (Payload, 1)]
    );
    assert_eq!(
        shape(r#"http.host; pcre:"/a/W"; urilen:5,raw; content:"b";"#),
        [(HttpHost, 2), (HttpUriRaw, 1)]
    );
    assert_eq!(
        shape(r#"uricontent:"a"; content:"b";"#),
        [(HttpUri, 1), (Payload, 1)]
    );

    let decoded = last_step(
        r#"content:"a"; http_uri; base64_decode:bytes 8, offset 1, relative; base64_data; content:"b"; pcre:"/c/";"#,
    );
    assert!(
        matches!(decoded, Step::Base64Decode(Base64Decode { bytes: 8, offset: 1, relative: true, steps }) if steps.len() == 2)
    );

    let transforms = |options| {
        with(options)
            .inspections
            .into_iter()
            .map(|it| it.transforms)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        transforms(r#"http.uri; url_decode; xor:"0a0B"; content:"a";"#),
        [[Transform::UrlDecode, Transform::Xor(vec![10, 11])]]
    );
    assert_eq!(
        transforms(r#"dns.query; content:"a"; dotprefix; content:"b";"#),
        [vec![], vec![Transform::DotPrefix]]
    );
    assert_eq!(
        transforms(r#"http_header:field X-A; content:"a";"#),
        [[Transform::HeaderField(b"x-a".into())]]
    );
}

#[test]
fn contents_are_decoded_and_placed() {
    let content = |options| match last_step(options) {
        Step::Content(content) => content,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        content(r#"content:"a|0d0A 7c|\"\;\:\\";"#).bytes,
        b"a\r\n|\";:\\"
    );
    assert_eq!(content(r#"content:"a;b",nocase;"#).bytes, b"a;b");
    let place = |options| {
        let content = content(options);
        (content.relative, content.skip, content.window)
    };
    use Value::*;
    assert_eq!(
        place(r#"content:"ab"; startswith;"#),
        (false, Constant(0), Some(Constant(2)))
    );
    assert_eq!(
        place(r#"content:"ab"; offset:3; depth:4;"#),
        (false, Constant(3), Some(Constant(4)))
    );
    assert_eq!(
        place(r#"byte_extract:1,0,n; content:"a"; distance:-2; within:n;"#),
        (true, Constant(-2), Some(Variable(0)))
    );
}

#[test]
fn numbers_take_all_their_options() {
    let number = Number {
        bytes: Value::Constant(2),
        offset: Value::Constant(-1),
        relative: true,
        encoding: Encoding::LittleEndian,
        bitmask: 0xf0,
    };
    let test = ByteTest {
        number,
        test: NumberTest::And,
        operand: Operand::Constant(8),
        negated: true,
    };
    assert_eq!(
        last_step("byte_test:2, !&, 010, -1, relative, little, bitmask 0xf0;"),
        Step::ByteTest(test)
    );
    let (from, post_offset) = (JumpOrigin::End, Value::Constant(-4));
    assert_eq!(
        last_step(
            "byte_jump:2,-1,relative,little,bitmask 0xF0,align,multiplier 3,from_end,post_offset -4;"
        ),
        Step::ByteJump(ByteJump {
            number,
            multiplier: 3,
            align: true,
            from,
            post_offset
        })
    );
    let number = Number {
        encoding: Encoding::Text(16),
        bitmask: 0,
        ..number
    };
    assert_eq!(
        last_step(
            "byte_extract:1,0,a; byte_math:bytes 2, offset -1, oper <<, rvalue a, result b, relative, string hex;"
        ),
        Step::ByteMath(ByteMath {
            number,
            operator: Operator::ShiftLeft,
            operand: Operand::Variable(0),
            slot: 1
        })
    );
}

#[test]
fn comparisons_hold_for_the_right_values() {
    for (text, expected) in [
        ("2", "..x..."),
        ("!2", "xx.xxx"),
        ("!=2", "xx.xxx"),
        ("<2", "xx...."),
        ("<= 2", "xxx..."),
        (">2", "...xxx"),
        (">=2", "..xxxx"),
        ("1<>4", "..xx.."),
        ("1-4", "..xx.."),
        ("1<=>4", ".xxxx."),
    ] {
        let PacketTest::Field(Field::PayloadSize, size) = test(&format!("dsize:{text};")) else {
            panic!("{text}");
        };
        let found: String = (0..6)
            .map(|it| if size.contains(it) { 'x' } else { '.' })
            .collect();
        assert_eq!(found, expected, "{text}");
    }
    assert_eq!(
        test("stream_size:server,>,5;"),
        test("stream_size:>5,to_client;")
    );
    assert_eq!(test("ip_proto:!GRE;"), test("ip_proto:!47;"));
    assert_eq!(test("tls.version:1.2;"), test("ssl_version:tls1.2;"));
    let flags = BitTest {
        bits: 0x12,
        ignored: 0xc0,
        mode: BitMode::All,
    };
    assert_eq!(test("flags:SA+,12;"), PacketTest::TcpFlags(flags));
}

#[test]
fn state_is_named_once() {
    let loaded = load(rule(
        "flowbits:isset,a|b; flowbits:set,b&c; flowbits:noalert; flowint:n,+,1; xbits:unset,a,track ip_pair;",
    ));
    let signature = &loaded.signatures.list[0];
    let set = |name| StateOperation::ChangeFlowbit {
        name,
        change: BitChange::Set,
    };
    let expected = [
        StateOperation::TestFlowbits {
            any_of: vec![0, 1],
            set: true,
        },
        set(1),
        set(2),
        StateOperation::ChangeFlowint {
            name: 0,
            change: IntChange::Add,
            operand: IntOperand::Constant(1),
        },
        StateOperation::ChangeXbit {
            name: 0,
            scope: Scope::Pair,
            change: BitChange::Unset,
            expire: 30,
        },
    ];
    assert!(signature.silent && signature.state.iter().map(|it| &it.item).eq(&expected));
    assert_eq!(loaded.signatures.flowbits, ["a", "b", "c"]);
}

#[test]
fn a_rule_describes_itself() {
    let options = r#"msg:"a \"b\"\; "c" (d)"; priority:2; classtype:trojan-activity; gid:3; rev:4; metadata:k v w, lone, l m;"#;
    let loaded = load(rule(options));
    let expected = RuleInfo {
        gid: 3,
        sid: 1,
        rev: 4,
        severity: 2,
        message: r#"a "b"; "c" (d)"#.into(),
        category: "A Network Trojan was detected".into(),
    };
    assert_eq!(loaded.signatures.list[0].info, expected);
    assert_eq!(
        json!(loaded.signatures.metadata),
        json!([["k", "v w"], ["l", "m"]])
    );
}

#[test]
fn a_two_way_rule_is_one_rule_in_two_halves() {
    let text = r#"alert http any any => any 80 (http.uri; content:"a"; file.data: to_client; content:"b"; sid:1;)"#;
    let signatures = load(format!("{text}\n{text}")).signatures;
    let [response, request] = &signatures.list[..] else {
        panic!("{signatures:?}");
    };
    assert_eq!(signatures.rules().len(), 1);
    assert_eq!(
        (request.flow.sides, request.silent),
        (Sides::ToServer, true)
    );
    assert_eq!(
        (response.flow.sides, response.source),
        (Sides::ToClient, request.destination)
    );
}

#[test]
fn layouts_do_not_change_a_rule() {
    let plain =
        all(r#"alert tcp any any -> any [80,81] (msg:"m"; content:"a b"; sid:1;)"#).remove(0);
    for text in [
        "\u{feff}alert tcp any any -> any [80,81] (msg:\"m\"; content:\"a b\"; sid:1;)\r\n",
        "ALERT TCP ANY Any -> any [80,81] (Msg:\"m\"; CONTENT:\"a b\"; Sid:1;)",
        "  alert\ttcp  any any -> any [ 80, 81 ]( msg : \"m\" ;content: \"a b\"; sid: 1 ; ) # why",
        "alert tcp any any -> any [80,81] (\\\r\n  msg:\"m\"; \\ \r\n content:\"a \\\r\nb\"; sid:1;)\r\n",
        "alert tcp any any -> any [80,81]\n(\n  msg:\"m\";\n\n  # why\n  content:\"a b\"; /* so */\n  sid:1;\n)\n",
        "# alert ip any any -> any any ( \\\n sid:2;)\n#begin\nx\n#end\n/* y\n*/\n# C:\\\n\
         alert tcp any any -> any [80,81] (msg:\"m\"; content:\"a b\"; sid:1;)",
    ] {
        let [found] = &all(text)[..] else {
            panic!("{text}");
        };
        assert_eq!(
            (&found.info, found.destination),
            (&plain.info, plain.destination),
            "{text}"
        );
        assert_eq!(inspections(found), inspections(&plain), "{text}");
    }
}
