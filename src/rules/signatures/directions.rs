//! The protocol and the directions that a rule's buffers tie it to.

use super::token::{Parsed, Token};
use crate::rules::Fault;
use crate::signature::*;

/// An inspection, and the sides on which its buffer exists and the rule wants it.
pub type Placed = (Inspection, Sides);

fn refuse<T>(span: Span, reason: impl Into<String>) -> Parsed<T> {
    Err(Fault::new(span.start.into()..span.end.into(), reason))
}

fn span_of(inspection: &Inspection) -> Span {
    inspection
        .steps
        .first()
        .map(|step| step.span)
        .unwrap_or_default()
}

/// Combinations that Suricata refuses because they cannot match.
pub fn refuse_the_impossible(signature: &Signature, inspections: &[Placed]) -> Parsed<()> {
    let inspections = inspections.iter().map(|(inspection, _)| inspection);
    for inspection in inspections
        .filter(|it| it.buffer != Buffer::Payload && signature.dialect == Dialect::Suricata)
    {
        if signature.flow.reassembled == Some(false)
            || signature.tests.iter().any(|test| test.item.needs_packet())
        {
            let reason = format!(
                "`{}` spans packets, and the rule also tests a single packet",
                inspection.buffer.name()
            );
            return refuse(span_of(inspection), reason);
        }
        let needs_capitals = |step: &&Spanned<Step>| matches!(&step.item, Step::Content(it) if !it.nocase && !it.negated && it.bytes.iter().any(u8::is_ascii_uppercase));
        if inspection.buffer == Buffer::HttpHost
            && inspection.transforms.is_empty()
            && let Some(step) = inspection.steps.iter().find(needs_capitals)
        {
            return refuse(
                step.span,
                "`http.host` is in lower case, so capitals cannot match",
            );
        }
    }
    Ok(())
}

pub fn fit_protocol(signature: &mut Signature, inspections: &[Placed]) -> Parsed<()> {
    let buffers = inspections.iter().map(|(it, _)| (it.buffer, span_of(it)));
    let of_buffers =
        (buffers.clone()).filter_map(|(buffer, span)| Some((buffer.protocol()?, span)));
    let of_tests = signature.tests.iter().filter_map(|test| match test.item {
        PacketTest::TlsVersion { .. } | PacketTest::TlsState { .. } => {
            Some((AppProtocol::Tls, test.span))
        }
        _ => None,
    });
    let mut app = signature.app;
    for (needed, span) in of_buffers.chain(of_tests) {
        let name = needed.name();
        let carried = match signature.transport {
            Transport::Any | Transport::Tcp => true,
            Transport::Udp => needed == AppProtocol::Dns,
            Transport::Icmp => false,
        };
        if !carried || *app.get_or_insert(needed) != needed {
            return refuse(
                span,
                format!("this needs {name}, and the rule is for another protocol"),
            );
        }
    }
    if let Some(app) = app.filter(|app| {
        !matches!(
            app,
            AppProtocol::Http | AppProtocol::Smtp | AppProtocol::FtpData
        )
    }) && let Some((_, span)) = buffers.clone().find(|it| it.0 == Buffer::FileData)
    {
        return refuse(
            span,
            format!("`file.data` of {} is not supported", app.name()),
        );
    }
    if signature.dialect == Dialect::Suricata {
        signature.app = app;
    }
    Ok(())
}

/// Gives the signature its inspections, and narrows it to their side.
pub fn fit_sides(signature: &mut Signature, inspections: Vec<Placed>) -> Parsed<()> {
    signature.inspections.reserve_exact(inspections.len());
    for (inspection, sides) in inspections {
        let Some(sides) = signature.flow.sides.intersection(sides) else {
            let name = inspection.buffer.name();
            let reason = format!("`{name}` does not exist in the direction that the rule is for");
            return refuse(span_of(&inspection), reason);
        };
        signature.flow.sides = sides;
        signature.inspections.push(inspection);
    }
    Ok(())
}

/// For a `=>` rule: leaves the signature its response, and returns the one for its request.
pub fn split(
    signature: &mut Signature,
    inspections: Vec<Placed>,
    arrow: Token,
    name: u32,
) -> Parsed<Signature> {
    if let Some((it, _)) = inspections.iter().find(|(_, sides)| *sides == Sides::Both) {
        return refuse(
            span_of(it),
            "in a `=>` rule this buffer needs a side, as in `http.header: to_client`",
        );
    }
    let (requests, responses): (Vec<_>, Vec<_>) = inspections
        .into_iter()
        .partition(|(_, sides)| *sides == Sides::ToServer);
    if requests.is_empty() || responses.is_empty() || signature.flow.sides != Sides::Both {
        return arrow
            .refuse("a `=>` rule needs a buffer in each direction, and no direction in `flow`");
    }
    if signature.dialect == Dialect::Snort3 {
        return arrow.refuse("Snort 3 has no `=>`");
    }
    if signature.variables > 0
        || signature
            .tests
            .iter()
            .any(|it| !matches!(it.item, PacketTest::App { .. }))
    {
        return arrow.refuse("a `=>` rule with variables or header tests is not supported");
    }
    let spanned = |item| Spanned {
        item,
        span: arrow.span(),
    };
    let mut request = Signature {
        action: Action::Alert,
        silent: true,
        state: vec![spanned(StateOperation::MarkTransaction { name })],
        thresholds: Vec::new(),
        ..signature.clone()
    };
    fit_sides(&mut request, requests)?;
    std::mem::swap(&mut signature.source, &mut signature.destination);
    signature
        .state
        .insert(0, spanned(StateOperation::TestTransaction { name }));
    fit_sides(signature, responses).map(|()| request)
}
