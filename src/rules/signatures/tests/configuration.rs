use super::*;
use crate::rules::signatures::variables_in_yaml;
use crate::signature::{AddressSet, ThresholdKind};

fn sources(variables: &[(&str, &str)], prelude: &str, list: &str) -> AddressSet {
    let mut loaded = load_with(
        variables,
        format!("{prelude}\nalert ip {list} any -> any any (sid:1;)"),
    );
    assert_eq!(loaded.refused, []);
    let index = loaded.signatures.list[0].source.addresses;
    loaded.signatures.addresses.remove(index as usize)
}

#[test]
fn address_lists_hold_the_right_addresses() {
    let probes = ["10.0.0.1", "10.1.0.1", "8.8.8.8", "2001:db8::1", "::1"];
    for (list, expected) in [
        ("any", "xxxxx"),
        ("$HOME_NET", "xx..."),
        ("[any,!$HOME_NET]", "..xxx"),
        ("[$EXTERNAL_NET,!8.0.0.0/255.0.0.0]", "...xx"),
        ("[10.0.0.0/8,[8.8.8.8,!10.0.0.1]]", ".xx.."),
        ("![10.0.0.0/8,![10.1.0.0/16]]", ".xxxx"),
        ("[!10.0.0.1, !::1]", ".xxx."),
        ("[10.0.0.2-10.1.0.1,2001:db8::5/32]", ".x.x."),
        ("::/0", "...xx"),
    ] {
        let set = sources(&[], "", list);
        let mark = |probe: &&str| {
            if set.contains(probe.parse().unwrap()) {
                'x'
            } else {
                '.'
            }
        };
        assert_eq!(
            probes.iter().map(mark).collect::<String>(),
            expected,
            "{list}"
        );
    }
}

#[test]
fn a_protocol_can_name_the_ip_version() {
    let signatures = load("alert icmpv6 any any -> any any (sid:1;)").signatures;
    let set = &signatures.addresses[signatures.list[0].source.addresses as usize];
    assert_eq!(*set, sources(&[], "", "::/0"));
}

#[test]
fn port_lists_agree_with_a_model() {
    /// The text, the ports that it includes if it names any, and those that it excludes.
    fn list(random: &mut fastrand::Rng, depth: u32) -> (String, Option<u32>, u32) {
        if depth == 0 || random.bool() {
            let low = random.u32(..31);
            let high = random.u32(low..31);
            return (format!("{low}:{high}"), Some((2 << high) - (1 << low)), 0);
        }
        let (mut texts, mut included, mut excluded) = (Vec::new(), None, 0);
        for _ in 0..random.usize(1..4) {
            let (text, plus, minus) = list(random, depth - 1);
            if random.u8(..3) == 0 {
                excluded |= plus.unwrap_or(!0) & !minus;
                texts.push(format!("!{text}"));
            } else {
                included = plus.map(|plus| plus | included.unwrap_or(0)).or(included);
                excluded |= minus;
                texts.push(text);
            }
        }
        (format!("[{}]", texts.join(",")), included, excluded)
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let (text, included, excluded) = list(&mut random, 3);
        let expected = included.unwrap_or(!0) & !excluded;
        let signatures = load(format!("alert tcp any {text} -> any any (sid:1;)")).signatures;
        let set = signatures
            .list
            .first()
            .map(|it| &signatures.ports[it.source.ports as usize]);
        let members = (0..32).filter(|&port| set.is_some_and(|set| set.contains(port)));
        assert_eq!(
            members.fold(0, |all, port| all | 1 << port),
            expected,
            "{text}"
        );
    }
}

#[test]
fn flags_override_files_and_files_the_defaults() {
    let literal = |list| sources(&[], "", list);
    let prelude = "ipvar HOME_NET 1.1.1.1 # ours";
    assert_eq!(sources(&[], prelude, "$DNS_SERVERS"), literal("1.1.1.1"));
    assert_eq!(
        sources(
            &[("HOME_NET", "2.2.2.2, 3.3.3.3")],
            prelude,
            "$EXTERNAL_NET"
        ),
        literal("![2.2.2.2,3.3.3.3]")
    );
    assert_eq!(
        sources(&[("HOME_NET", "any")], "", "$EXTERNAL_NET"),
        literal("any")
    );
    let circular = load_with(&[("A", "[$A,$A]")], "alert ip $A any -> any any (sid:1;)");
    assert!(circular.refused[0].reason.contains("refer to themselves"));
}

#[test]
fn variables_come_from_suricatas_yaml() {
    let text = "%YAML 1.1\n---\nother: {vars: {port-groups: {X: 1}}}\nvars:\n  address-groups:\n    \
        HOME_NET: &home \"[10.0.0.0/8]\"\n    LIST: [1.1.1.1, 2.2.2.2]\n    SAME: *home\n  \
        port-groups:\n    SSH_PORTS: 22\n    NOT: !80\n";
    let found = variables_in_yaml(text.as_bytes()).unwrap();
    let found: Vec<_> = found
        .iter()
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    assert_eq!(
        found,
        [
            "HOME_NET=[10.0.0.0/8]",
            "LIST=[1.1.1.1,2.2.2.2]",
            "SAME=[10.0.0.0/8]",
            "SSH_PORTS=22",
            "NOT=!80"
        ]
    );
    let error = |text: &str| format!("{:#}", variables_in_yaml(text.as_bytes()).unwrap_err());
    assert!(error("a: 1").contains("no `vars`"));
    assert!(error("vars:\n  a: [\n").contains("not valid YAML"));
}

#[test]
fn aliases_that_multiply_each_other_meet_a_limit() {
    let mut text = "k0: &a0 [x]\n".to_owned();
    for level in 1..40 {
        let earlier = format!("*a{},", level - 1).repeat(9);
        text += &format!("k{level}: &a{level} [{earlier}]\n");
    }
    let error = variables_in_yaml(text.as_bytes()).unwrap_err().to_string();
    assert!(error.ends_with("pass the limit of 16 MiB"), "{error}");
}

#[test]
fn class_types_can_be_added_and_need_not_be() {
    let text = "config classification: Lab, A, or B, 4\n".to_owned() + &rule("classtype:lab;");
    let info = all(text).remove(0).info;
    assert_eq!((&info.category[..], info.severity), ("A, or B", 4));
    let loaded = load(rule("classtype:lab;"));
    assert_eq!(loaded.signatures.list[0].info.severity, 3);
    assert!(loaded.notices[0].contains("(lab)"));
}

#[test]
fn threshold_config_replaces_and_fills_in() {
    let own = "threshold:type both, track by_dst, count 2, seconds 3;";
    let list = all(format!(
        "threshold gen_id 1, sig_id 1, type limit, \\\n track by_src, count 7, seconds 9\n\
         event_filter gen_id 0, sig_id 0, type threshold, track by_rule, count 8, seconds 9\n\
         event_filter gen_id 1, sig_id 4, type limit, track by_src, count -1, seconds 9\n\
         suppress gen_id 1, sig_id 2, track by_dst, ip [10.0.0.1,10.0.0.2]\n\
         alert ip any any -> any any ({own} sid:1;)\nalert ip any any -> any any ({own} sid:2;)\n\
         alert ip any any -> any any (sid:3;)\nalert ip any any -> any any ({own} sid:4;)"
    ));
    let kinds = |it: &Signature| {
        it.thresholds
            .iter()
            .map(|it| (it.kind, it.count))
            .collect::<Vec<_>>()
    };
    use ThresholdKind::*;
    assert_eq!(
        list.iter().map(kinds).collect::<Vec<_>>(),
        [
            vec![(Limit, 7)],
            vec![(Both, 2)],
            vec![(Threshold, 8)],
            vec![]
        ]
    );
    assert!(list[0].suppressions.is_empty());
    assert!(matches!(list[1].suppressions[..], [only] if only.destination && !only.source));
}
