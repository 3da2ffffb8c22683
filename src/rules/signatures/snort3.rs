//! Snort 3's meaning of a rule, put in terms of Suricata's buffers.
//!
//! Snort holds a rule against raw packets if its ports match, and against what an inspector makes
//! of a flow if its service does. In HTTP that is a message, whose `pkt_data` is the body alone.
//! So one rule can need a signature for raw bytes and one for each direction's bodies.

use crate::signature::*;

const HTTP: &str = "http";

/// Leaves the signature the first of its forms, and returns the others.
/// With `is_raw`, the payload is always the bytes on the wire.
pub fn interpret(signature: &mut Signature, is_raw: bool) -> Vec<Signature> {
    signature.inspections.iter_mut().for_each(normalise);
    let buffers = || signature.inspections.iter().map(|it| it.buffer);
    let needs_http = buffers().any(|buffer| buffer.protocol().is_some())
        || signature.app == Some(AppProtocol::Http);
    let reads_files = buffers().any(|buffer| buffer == Buffer::FileData);
    let reads_payload = buffers().any(|buffer| buffer == Buffer::Payload);
    if signature.services.is_empty() && signature.app.is_none() && (needs_http || reads_files) {
        let implied = if needs_http {
            &[HTTP][..]
        } else {
            &[HTTP, "smtp"]
        };
        signature.services = implied.iter().map(|&name| name.into()).collect();
    }

    let serves_http = needs_http || signature.services.iter().any(|name| name == HTTP);
    let is_of_packets = !signature.tests.is_empty() || signature.flow.reassembled == Some(false);
    let is_tcp = matches!(signature.transport, Transport::Any | Transport::Tcp);
    if !(reads_payload && serves_http && is_tcp) || is_raw || is_of_packets {
        return Vec::new();
    }
    let bodies = [Buffer::HttpRequestBody, Buffer::HttpResponseBody].into_iter();
    let mut forms: Vec<_> = bodies.filter_map(|body| on_body(signature, body)).collect();
    signature.services.retain(|name| name != HTTP);
    if needs_http || reads_files && signature.services.is_empty() {
        *signature = forms.remove(0);
    }
    forms
}

/// `None` if the rule is for the other direction.
fn on_body(signature: &Signature, body: Buffer) -> Option<Signature> {
    let sides = signature.flow.sides.intersection(body.sides())?;
    let mut form = signature.clone();
    (form.app, form.flow.sides) = (Some(AppProtocol::Http), sides);
    let payloads = form
        .inspections
        .iter_mut()
        .filter(|it| it.buffer == Buffer::Payload);
    payloads.for_each(|it| it.buffer = body);
    Some(form)
}

fn normalise(inspection: &mut Inspection) {
    use {Buffer::*, Transform::*};
    let transforms = &mut inspection.transforms;
    inspection.buffer = match (inspection.buffer, &transforms[..]) {
        (HttpHeader, [HeaderField(name), ..]) if name.ends_with(b"cookie") => HttpHeaderRaw,
        (HttpHeader, []) => {
            transforms.extend([TrimLineEnds, DropCookies, DoubleDecode]);
            HttpHeaderRaw
        }
        (HttpHeaderRaw, []) => {
            transforms.push(TrimLineEnds);
            HttpHeaderRaw
        }
        (HttpUri, _) => {
            transforms.push(match transforms.contains(&UriQuery) {
                true => NormaliseQuery,
                false => NormaliseUri,
            });
            HttpUriRaw
        }
        (buffer, _) => buffer,
    };
}
