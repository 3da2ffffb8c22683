use super::*;

/// The text marks what must be underlined with `«` and `»`.
#[track_caller]
fn assert_refused(marked: &str, reason: &str) {
    let loaded = load(marked.replace(['«', '»'], ""));
    let [refusal] = &loaded.refused[..] else {
        panic!("{marked}: {:?}", loaded.refused);
    };
    let rendered = refusal.render(false);
    assert!(refusal.reason.contains(reason), "{rendered}");
    let (before, rest) = marked.split_once('«').unwrap();
    let column = before.rsplit('\n').next().unwrap().chars().count() + 1;
    assert_eq!(
        (refusal.line, refusal.column),
        (before.split('\n').count(), column),
        "{rendered}"
    );
    let width = rest.split_once('»').unwrap().0.chars().count();
    assert_eq!(
        rendered.lines().last().unwrap().matches('^').count(),
        width,
        "{rendered}"
    );
}

#[test]
fn slips_in_options_are_underlined() {
    for (options, reason) in [
        ("msg:«“»a”;", "curly quote"),
        ("content:\"a«”»; content:\"b\";", "curly quote"),
        ("content:!«‘»a’;", "curly quote"),
        (r#"«msg:"a"» content:"b";"#, "`;` is missing"),
        (r#"«content:"a"»nocase;"#, "`;` is missing"),
        (r#"«pcre:"/a/"» content:"b";"#, "`;` is missing"),
        (r#"«pcre:"/a/"» pcre:"/b/";"#, "`;` is missing"),
        (r#"content:"a"; «nocase» depth:3;"#, "`;` is missing"),
        (r#"«flow:established» content:"a";"#, "`;` is missing"),
        ("«rev:1»", "`;` is missing"),
        ("«metadata:a b» rev:1;", "`;` is missing"),
        ("«reference:url,a.example» nocase;", "`;` is missing"),
        ("«classtype:unknown» rev:1;", "`;` is missing"),
        ("«flowbits:set,a» rev:1;", "`;` is missing"),
        (r#"msg:«"a»; content:"b";"#, "no closing `\"`"),
        ("content:«abc»;", "double quotes"),
        (r#"content:«""»;"#, "empty"),
        (r#"content:"a«\n»";"#, "not an escape"),
        (r#"content:"a«|0d»";"#, "no closing `|`"),
        (r#"content:"|«0d 0»|";"#, "two hex digits"),
        (r#"content:"|0«g»|";"#, "hex digit"),
        (r#"pcre:"/a«)»/";"#, "parenthes"),
        (r#"pcre:"/a/i«j»";"#, "not a flag"),
        ("rev:«x»;", "expected a number"),
        ("rev:«4294967296»;", "out of range"),
        ("ttl:«256»;", "255"),
        ("rev:1; «rev:2»;", "twice"),
        ("rev:1;«\u{a0}»gid:1;", "no-break space"),
        (
            "threshold:«type limit, count 1, seconds 1»;",
            "`track` is missing",
        ),
    ] {
        assert_refused(&rule(options), reason);
    }
}

#[test]
fn what_we_lack_is_refused_by_name() {
    for (options, reason) in [
        ("«filestore»;", "the keyword `filestore`"),
        ("«dce_iface»:uuid 0;", "the keyword `dce_iface`"),
        ("byte_test:1,=,1,0,«dce»;", "the option `dce`"),
        ("http_uri:«fragment»;", "the option `fragment`"),
        (r#"content:"a",«width» 16;"#, "the content modifier `width`"),
        ("app-layer-protocol:!«mqtt»;", "the protocol `mqtt`"),
        ("xbits:unset,a,«track tx»;", "the option `track tx`"),
    ] {
        assert_refused(&rule(options), reason);
        assert!(load(rule(options).replace(['«', '»'], "")).refused[0].is_about_support());
    }
    assert_refused(
        "alert «quic» any any -> any any (sid:1;)",
        "the protocol `quic`",
    );
    assert_refused("«log» tcp any any -> any any (sid:1;)", "the action `log`");
    assert_refused(
        r#"alert smb any any -> any any (file.data; «content:"a"»; sid:1;)"#,
        "of smb is not supported",
    );
}

#[test]
fn contradictions_are_refused() {
    for (options, reason) in [
        ("«nocase»;", "needs a `content`"),
        (r#"content:"a"; offset:1; «distance»:1;"#, "not both"),
        (r#"content:"abc"; depth:«2»;"#, "longer"),
        (r#"content:"a"; within:«n»;"#, "neither a number nor"),
        (r#"«http.uri»; http.host; content:"a";"#, "needs a match"),
        (
            r#"http.uri; content:"a"; «http_header»;"#,
            "already has a buffer",
        ),
        (r#"content:"a"; http_uri; pcre:"/b/«R»";"#, "same buffer"),
        ("«dotprefix»;", "needs a buffer"),
        ("«base64_data»;", "needs a `base64_decode`"),
        ("flow:to_server,«to_client»;", "contradicts"),
        (r#"flow:to_client; http.uri; «content:"a"»;"#, "direction"),
        (
            r#"http.uri; content:"a"; tls.sni; «content:"b"»;"#,
            "another protocol",
        ),
        (r#"dsize:9; http.uri; «content:"a"»;"#, "single packet"),
        (r#"http.host; «content:"A"»;"#, "lower case"),
        ("dsize:«4<>5»;", "no value"),
        (r#"content:"a",nocase; «depth:3»;"#, "Snort 3"),
    ] {
        assert_refused(&rule(options), reason);
    }
}

#[test]
fn slips_in_headers_and_layout_are_underlined() {
    for (text, reason) in [
        (
            "alert tcp [any,!«$HOMENET»] any -> any any (sid:1;)",
            "`$HOMENET` is unknown",
        ),
        (
            "alert tcp «10.0.0.0/33» any -> any any (sid:1;)",
            "not an address",
        ),
        ("alert tcp any «90:80» -> any any (sid:1;)", "not a port"),
        (
            "alert tcp any «$HOME_NET» -> any any (sid:1;)",
            "in `$HOME_NET`",
        ),
        ("alert tcp «!any» any -> any any (sid:1;)", "cannot match"),
        ("alert tcp any any «<-» any any (sid:1;)", "expected `->`"),
        ("«alert tcp any -> any any» (sid:1;)", "expected a header"),
        ("«alert tcp any any -> any any» (rev:1;)", "no `sid`"),
        (
            "«alrt» tcp any any -> any any (sid:1;)",
            "starts with an action",
        ),
        ("alert tcp any any -> any any («sid:1»)", "`;` is missing"),
        (
            "alert tcp any any -> any any (sid:1;) «x»",
            "after the rule",
        ),
        (
            "alert tcp any any -> any any (\\\n rev:1; \\\n «nope»; sid:1;)",
            "`nope`",
        ),
        ("«rate_filter» gen_id 1, sig_id 1", "not supported"),
    ] {
        assert_refused(text, reason);
    }
    let cut_short = "alert tcp any any -> any any (sid:1«;»\nalert tcp any any -> any any (sid:2;)";
    assert_refused(cut_short, "closing `;)`");
    assert_eq!(
        load(cut_short.replace(['«', '»'], "")).signatures.list[0]
            .info
            .sid,
        2
    );
    assert!(
        load(b"alert ip any any -> any any (msg:\x93a\x94; sid:1;)").refused[0]
            .reason
            .contains("curly")
    );
}

#[test]
fn a_repeated_sid_keeps_its_highest_rev() {
    let loaded = load(
        ["rev:2;", "rev:3;", "rev:3;", "rev:1;", "gid:2;"]
            .map(rule)
            .join("\n"),
    );
    let kept: Vec<_> = loaded.signatures.list.iter().map(|it| it.line).collect();
    assert_eq!(
        (kept, loaded.warnings.len(), loaded.refused.len()),
        (vec![2, 5], 3, 0)
    );
    assert_eq!(
        loaded.warnings[0].reason,
        "sid 1 is repeated: this rev 3 is kept, and rev 2 at x.rules:1 is not"
    );
}

#[test]
fn limits_are_stated() {
    let reason = |text: String| load(text).refused.remove(0).reason;
    assert!(reason(rule(&"reference:a,b;".repeat(5000))).contains("65535 bytes"));
    assert!(reason(rule(&"isdataat:1;".repeat(251))).contains("250 matches"));
    let nested = "[".repeat(5000) + "any" + &"]".repeat(5000);
    assert!(reason(format!("alert ip {nested} any -> any any (sid:1;)")).contains("too deeply"));
}

#[test]
fn a_damaged_rule_is_loaded_or_refused() {
    let seeds = [
        r#"alert http [$HOME_NET,!10.0.0.0/9] 1:9 => ::1/64 any (msg:"a\"b"; http.uri; url_decode; content:"a|0d|"; depth:4; file.data:to_client; pcre:!"/a(b)/iR"; metadata:a b; sid:1;)"#,
        r#"alert tcp any any <> any any (content:"a"; base64_decode:relative; http_uri; byte_extract:1,0,n,relative; base64_data; content:"b"; within:n; flags:S+,12; flowbits:isset,a|b; sid:1;)"#,
        "alert http (\n http_header:field a; content:\"a;\",nocase,offset 1; \\\n bufferlen:1<=>9; stream_size:>1,both; sid:1; )",
        "ipvar A [1.2.3.4-1.2.3.9]\nsuppress gen_id 1, sig_id 1, track by_src, ip $A\nconfig classification: a,b,1",
    ];
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..20_000 {
        let mut text = random.choice(seeds).unwrap().as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=text.len());
            let donor = random.choice(seeds).unwrap().as_bytes();
            let graft = donor[random.usize(..donor.len())..]
                .iter()
                .take(random.usize(..12) / 3 * random.usize(..8));
            text.splice(at..(at + random.usize(..6)).min(text.len()), graft.copied());
        }
        let loaded = load(&text);
        for refusal in &loaded.refused {
            assert!(
                refusal.render(false).contains('^'),
                "{}",
                text.escape_ascii()
            );
        }
        let holds_rule = text.starts_with(b"alert ");
        assert!(!holds_rule || loaded.refused.len() + loaded.signatures.list.len() > 0);
    }
}
