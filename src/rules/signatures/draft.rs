//! A signature while its options are read: the header, what describes the rule, and the checks
//! that need all of it.

use super::Tables;
use super::buffers::Inspections;
use super::keywords::{Description, Keyword};
use super::syntax::{self, RuleOption, Syntax};
use super::token::{Parsed, Token};
use super::{directions, snort3};
use crate::signature::*;

const DEFAULT_SEVERITY: u8 = 3;

pub struct Draft<'a> {
    pub tables: &'a mut Tables,
    pub signature: Signature,
    pub inspections: Inspections<'a>,
    priority: Option<u8>,
    /// A bit for each `Description` that was given.
    described: u16,
}

/// The signature, and any further ones that the rule needs.
pub fn build<'a>(
    syntax: &Syntax<'a>,
    dialect: Dialect,
    tables: &'a mut Tables,
) -> Parsed<(Signature, Vec<Signature>)> {
    let mut draft = Draft {
        signature: from_header(syntax, dialect, tables)?,
        tables,
        inspections: Inspections::new(dialect),
        priority: None,
        described: 0,
    };
    for option in &syntax.options {
        let added = draft.add(option);
        added.map_err(|fault| syntax::likelier(option.whole, fault))?;
    }
    let mut signature = draft.signature;
    if signature.info.sid == 0 {
        return syntax.header.refuse("this rule has no `sid`");
    }
    signature.info.severity = draft.priority.unwrap_or(signature.info.severity);
    let inspections;
    (inspections, signature.variables) = draft.inspections.finish()?;
    signature.metadata.shrink_to_fit();
    signature.tests.shrink_to_fit();
    signature.state.shrink_to_fit();
    directions::refuse_the_impossible(&signature, &inspections)?;
    directions::fit_protocol(&mut signature, &inspections)?;
    let is_mark = |it: &StateOperation| {
        matches!(
            it,
            StateOperation::MarkTransaction { .. } | StateOperation::TestTransaction { .. }
        )
    };
    if signature.state.iter().any(|it| is_mark(&it.item))
        && inspections.iter().all(|it| it.0.buffer == Buffer::Payload)
    {
        return syntax
            .header
            .refuse("`track tx` needs a buffer such as `http.uri` in the rule");
    }
    let mut auxiliary = Vec::new();
    if let Some(&arrow) = syntax.words.get(4).filter(|arrow| arrow.is("=>")) {
        draft.tables.requests += 1;
        let name = draft.tables.requests;
        auxiliary.push(directions::split(&mut signature, inspections, arrow, name)?);
    } else {
        directions::fit_sides(&mut signature, inspections)?;
    }
    if dialect == Dialect::Snort3 {
        let is_raw = syntax
            .options
            .iter()
            .any(|option| option.name.is("raw_data"));
        auxiliary.extend(snort3::interpret(&mut signature, is_raw));
    }
    Ok((signature, auxiliary))
}

fn from_header(syntax: &Syntax, dialect: Dialect, tables: &mut Tables) -> Parsed<Signature> {
    let any = Token::new(b"any");
    let (action, protocol, ends, arrow) = match syntax.words[..] {
        [action, protocol] => (action, protocol, [any; 4], Token::new(b"->")),
        [action, protocol, a, b, arrow, c, d] => (action, protocol, [a, b, c, d], arrow),
        _ => {
            return syntax.header.refuse(
                "expected a header such as `alert tcp $HOME_NET any -> any 80`: an action, \
                 a protocol, and an address and a port on each side of the arrow",
            );
        }
    };
    let action = match &action.bytes.to_ascii_lowercase()[..] {
        b"alert" | b"drop" | b"block" | b"reject" | b"rejectsrc" | b"rejectdst" | b"rejectboth" => {
            Action::Alert
        }
        b"pass" => Action::Pass,
        _ => return action.unsupported("action"),
    };
    let bidirectional = match arrow.bytes {
        b"->" | b"=>" => false,
        b"<>" => true,
        _ => return arrow.refuse("expected `->`, `<>` or `=>`"),
    };
    let mut endpoint = |addresses, ports| {
        Parsed::Ok(Endpoint {
            addresses: tables.variables.address_index(addresses)?,
            ports: tables.variables.port_index(ports)?,
        })
    };
    let mut signature = Signature {
        info: RuleInfo {
            gid: 1,
            sid: 0,
            rev: 0,
            severity: DEFAULT_SEVERITY,
            message: String::new(),
            category: String::new(),
        },
        metadata: Vec::new(),
        target: None,
        file: 0,
        line: 0,
        dialect,
        action,
        silent: false,
        transport: Transport::Any,
        app: None,
        services: Vec::new(),
        source: endpoint(ends[0], ends[1])?,
        destination: endpoint(ends[2], ends[3])?,
        bidirectional,
        flow: FlowConditions::default(),
        tests: Vec::new(),
        inspections: Vec::new(),
        variables: 0,
        state: Vec::new(),
        thresholds: Vec::new(),
        suppressions: Vec::new(),
    };
    set_protocol(&mut signature, protocol, tables)?;
    Ok(signature)
}

fn set_protocol(signature: &mut Signature, name: Token, tables: &mut Tables) -> Parsed<()> {
    const TRANSPORTS: [(&str, (Transport, Option<bool>)); 7] = [
        ("tcp", (Transport::Tcp, None)),
        ("udp", (Transport::Udp, None)),
        ("icmp", (Transport::Icmp, None)),
        ("ip", (Transport::Any, None)),
        ("pkthdr", (Transport::Any, None)),
        ("tcp-pkt", (Transport::Tcp, Some(false))),
        ("tcp-stream", (Transport::Tcp, Some(true))),
    ];
    /// With whether they are IPv6's.
    const VERSIONS: [(&str, (Transport, bool)); 6] = [
        ("ipv4", (Transport::Any, false)),
        ("ip4", (Transport::Any, false)),
        ("icmpv4", (Transport::Icmp, false)),
        ("ipv6", (Transport::Any, true)),
        ("ip6", (Transport::Any, true)),
        ("icmpv6", (Transport::Icmp, true)),
    ];
    if let Some((transport, is_v6)) = name.choice(&VERSIONS) {
        let sources = &mut signature.source.addresses;
        *sources = tables.variables.of_one_version(*sources, is_v6);
        signature.transport = transport;
        return Ok(());
    }
    if let Some(found) = name.choice(&TRANSPORTS) {
        (signature.transport, signature.flow.reassembled) = found;
        return Ok(());
    }
    let Some(app) = app_protocol(name) else {
        return name.unsupported("protocol");
    };
    signature.app = Some(app);
    // HTTP's buffers are the same for both versions, so the version is a test of its own.
    if name.is("http1") || app == AppProtocol::Http2 {
        signature.app = Some(AppProtocol::Http);
        signature.tests.push(Spanned {
            item: PacketTest::App {
                protocol: Some(app),
                negated: false,
            },
            span: name.span(),
        });
    }
    Ok(())
}

pub fn app_protocol(name: Token) -> Option<AppProtocol> {
    let known = AppProtocol::ALL.into_iter().find(|app| name.is(app.name()));
    known.or_else(|| name.choice(&[("http1", AppProtocol::Http), ("ssl", AppProtocol::Tls)]))
}

impl<'a> Draft<'a> {
    fn add(&mut self, option: &RuleOption<'a>) -> Parsed<()> {
        match option.keyword {
            Keyword::Describe(what) => self.describe(what, option),
            Keyword::Match(kind) => self.inspections.add_match(kind, option),
            Keyword::Modify(modifier) => {
                self.inspections.modify(modifier, option.name, option.value)
            }
            Keyword::Sticky(buffer) => self.inspections.select(buffer, option),
            Keyword::Http(buffer) => self.inspections.http(buffer, option),
            Keyword::Base64Data => self.inspections.select_decoded(option),
            Keyword::Transform(kind) => self.inspections.transform(kind, option),
            Keyword::Header(test) => self.header_test(test, option),
            Keyword::State(kind) => self.state(kind, option),
        }
    }

    fn describe(&mut self, what: Description, option: &RuleOption) -> Parsed<()> {
        use Description::*;
        let (value, info) = (option.value, &mut self.signature.info);
        let repeats = matches!(what, Metadata | Remark | Service | Class | Priority);
        if !repeats && self.described & 1 << what as u16 != 0 {
            return option
                .whole
                .refuse(format!("`{}` is given twice", option.name.shown()));
        }
        self.described |= 1 << what as u16;
        // Free text would swallow the option after it.
        let may_run_on = match what {
            Metadata => value.bytes.contains(&b':'),
            Class | Remark | Service => memchr::memchr2(b' ', b'\t', value.bytes).is_some(),
            _ => false,
        };
        if may_run_on && let Some(fault) = syntax::run_on(option.whole) {
            return Err(fault);
        }
        match what {
            Message => info.message = message(option)?,
            Gid => info.gid = value.unquoted().number()?,
            Sid => info.sid = value.unquoted().positive()?,
            Rev => info.rev = value.unquoted().number()?,
            Priority => self.priority = Some(value.positive()?),
            Class => {
                let class = self.tables.classes.find(value)?;
                if info.category.is_empty() || class.priority < info.severity {
                    (info.category, info.severity) = (class.description.clone(), class.priority);
                }
            }
            Metadata => {
                let pairs = value.split(b',').filter(|pair| !pair.word().1.is_empty());
                let indices = pairs.map(|pair| self.tables.metadata.index(pair));
                self.signature.metadata.extend(indices);
            }
            Target => {
                let ends = [
                    ("src_ip", End::Source),
                    ("dest_ip", End::Destination),
                    ("dst_ip", End::Destination),
                ];
                self.signature.target = Some(value.one_of(&ends)?);
            }
            Service => {
                let names = value
                    .split(b',')
                    .map(|name| name.unquoted().to_text().to_lowercase());
                self.signature.services.extend(names);
            }
            Remark => {}
        }
        Ok(())
    }
}

fn message(option: &RuleOption) -> Parsed<String> {
    let value = option.value;
    let (mut text, tail) = syntax::quoted(value)?;
    if !tail.is_empty() {
        // Quotes inside a message need no backslash.
        syntax::run_on(option.whole).map_or(Ok(()), Err)?;
        let quotes = memchr::memchr_iter(b'"', value.bytes).count();
        if !tail.bytes.ends_with(b"\"") || quotes % 2 == 1 && text.bytes.ends_with(b":") {
            return tail.refuse("there is text after the message's closing `\"`");
        }
        text = value.slice(1..value.len() - 1);
    }
    let mut text = text.to_text();
    if text.contains('\\') {
        let mut escaped = false;
        text.retain(|character| {
            escaped = character == '\\' && !escaped;
            !escaped
        });
    }
    Ok(text)
}
