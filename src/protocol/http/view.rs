//! An exchange's buffers and EVE fields.

use bumpalo::Bump;
use serde_json::{Map, Value};

use super::head::Head;
use super::message::Message;
use super::uri;
use crate::protocol::bytes::ArenaBytes;
use crate::protocol::event::{Instances, Transaction, instance, instances, object, text};
use crate::protocol::window::Window;
use crate::protocol::{BufferSet, Direction};
use crate::signature::Buffer::{self, *};

/// The buffers that the first line decides, indexed by `Direction`.
pub const LINE_BUFFERS: [BufferSet; 2] = [
    BufferSet::of(&[
        HttpMethod,
        HttpUri,
        HttpUriRaw,
        HttpRequestLine,
        HttpProtocol,
    ]),
    BufferSet::of(&[
        HttpResponseLine,
        HttpStatusCode,
        HttpStatusMessage,
        HttpProtocol,
    ]),
];

/// The same for the fields.
#[rustfmt::skip]
pub const FIELD_BUFFERS: [BufferSet; 2] = [
    BufferSet::of(&[
        HttpStart, HttpHeader, HttpHeaderRaw, HttpHeaderNames, HttpCookie, HttpConnection,
        HttpContentType, HttpContentLength, HttpRequestHeader, HttpHost, HttpHostRaw, HttpUserAgent,
        HttpAccept, HttpAcceptEncoding, HttpAcceptLanguage, HttpReferer,
    ]),
    BufferSet::of(&[
        HttpStart, HttpHeader, HttpHeaderRaw, HttpHeaderNames, HttpCookie, HttpConnection,
        HttpContentType, HttpContentLength, HttpResponseHeader, HttpServer, HttpLocation,
    ]),
];

/// Indexed by `Direction`.
const COOKIES: [&str; 2] = ["cookie", "set-cookie"];

/// The message that is being reported, and the head of the other one.
pub struct Exchange<'a> {
    pub message: &'a Message,
    pub peer: Option<&'a Head>,
}

fn present(part: &[u8]) -> Option<&[u8]> {
    (!part.is_empty()).then_some(part)
}

/// The host and port in the request's target.
fn target_authority(request: &Head) -> Option<&[u8]> {
    match request.request_parts() {
        _ if request.is_framed => request.raw_values(":authority").next(),
        [b"CONNECT", target, _] => present(target),
        [_, target, _] => uri::split_authority(target).0,
    }
}

/// The host, in lower case, and the port.
fn host<'a>(request: &'a Head, arena: &'a Bump) -> Option<(&'a [u8], Option<u64>)> {
    let in_target = target_authority(request).and_then(|authority| {
        let (name, port) = uri::split_port(uri::without_user(authority));
        let last = name.iter().rposition(|&byte| byte != b'.')?;
        Some((&name[..=last], port))
    });
    let (name, port) = in_target.or_else(|| request.value("host", arena).map(uri::split_port))?;
    let name = arena.alloc_slice_copy(present(name)?);
    name.make_ascii_lowercase();
    Some((name, port))
}

/// The first line that Suricata makes up for HTTP/2.
fn framed_line<'a>(parts: &[&[u8]], arena: &'a Bump) -> &'a [u8] {
    let mut line = ArenaBytes::new_in(arena);
    parts
        .iter()
        .for_each(|part| line.extend_from_slices_copy(&[part, b" "]));
    line.pop();
    line.extend_from_slice_copy(b"\r\n");
    line.into_bump_slice()
}

fn of_request<'a>(request: &'a Head, buffer: Buffer, arena: &'a Bump) -> Option<&'a [u8]> {
    match buffer {
        HttpRequestLine if request.is_framed => Some(framed_line(&request.request_parts(), arena)),
        HttpRequestLine => Some(request.line()),
        HttpMethod => present(request.request_parts()[0]),
        HttpUriRaw => present(request.request_parts()[1]),
        HttpUri => match request.request_parts() {
            [b"CONNECT", ..] => None,
            [_, target, _] => present(uri::normalise(target, arena)),
        },
        HttpHost => Some(host(request, arena)?.0),
        HttpHostRaw => match target_authority(request) {
            Some(authority) if request.is_framed => Some(authority),
            Some(_) => Some(host(request, arena)?.0),
            None => request.value("host", arena),
        },
        HttpUserAgent => request.value("user-agent", arena),
        HttpAccept => request.value("accept", arena),
        HttpAcceptEncoding => request.value("accept-encoding", arena),
        HttpAcceptLanguage => request.value("accept-language", arena),
        HttpReferer => request.value("referer", arena),
        _ => None,
    }
}

fn of_response<'a>(response: &'a Head, buffer: Buffer, arena: &'a Bump) -> Option<&'a [u8]> {
    match buffer {
        HttpResponseLine if response.is_framed => {
            Some(framed_line(&response.status_parts()[..2], arena))
        }
        HttpResponseLine => present(response.raw_line()),
        HttpStatusCode => present(response.status_parts()[1]),
        HttpStatusMessage => {
            present(response.status_parts()[1]).map(|_| response.status_parts()[2])
        }
        HttpServer => response.value("server", arena),
        HttpLocation => response.value("location", arena),
        _ => None,
    }
}

/// The buffers that are written out from all of the fields.
fn listing<'a>(
    head: &'a Head,
    buffer: Buffer,
    direction: Direction,
    arena: &'a Bump,
) -> Option<&'a [u8]> {
    let fields = head.merged(arena);
    let mut out = ArenaBytes::with_capacity_in(head.len() + 16, arena);
    match buffer {
        // Suricata leaves a status line its own end, and adds another.
        HttpStart if direction == Direction::ToClient => {
            out.extend_from_slices_copy(&[head.raw_line(), b"\r\n"])
        }
        HttpStart => out.extend_from_slices_copy(&[head.line(), b"\r\n"]),
        HttpHeaderNames => out.extend_from_slice_copy(b"\r\n"),
        _ => {}
    }
    let start = out.len();
    for (name, value) in fields {
        match buffer {
            HttpHeaderNames => out.extend_from_slices_copy(&[name, b"\r\n"]),
            HttpHeader if name.eq_ignore_ascii_case(COOKIES[direction as usize].as_bytes()) => {}
            _ => out.extend_from_slices_copy(&[name, b": ", value, b"\r\n"]),
        }
    }
    if out.len() == start {
        return (buffer == HttpStart && !head.line().is_empty()).then(|| out.into_bump_slice());
    }
    if buffer != HttpHeader {
        out.extend_from_slice_copy(b"\r\n");
    }
    Some(out.into_bump_slice())
}

impl Exchange<'_> {
    fn head(&self, direction: Direction) -> Option<&Head> {
        if direction == self.message.direction {
            Some(&self.message.head)
        } else {
            self.peer
        }
    }

    fn window(&self, buffer: Buffer) -> Option<&Window> {
        match (buffer, self.message.direction, &self.message.upload) {
            (FileData, _, Some(file)) => Some(&file.window),
            (FileData, Direction::ToServer, None)
                if !self.message.head.is_framed
                    && !matches!(self.message.head.request_parts()[0], b"POST" | b"PUT") =>
            {
                None
            }
            (FileData, ..)
            | (HttpRequestBody, Direction::ToServer, _)
            | (HttpResponseBody, Direction::ToClient, _) => Some(&self.message.body),
            _ => None,
        }
    }

    fn single<'a>(
        &'a self,
        buffer: Buffer,
        direction: Direction,
        arena: &'a Bump,
    ) -> Option<&'a [u8]> {
        let head = self.head(direction)?;
        let is_request = direction == Direction::ToServer;

        match buffer {
            FileData | HttpRequestBody | HttpResponseBody => self.window(buffer)?.bytes(),
            HttpProtocol if is_request => present(head.request_parts()[2]),
            HttpProtocol => present(head.status_parts()[0]),
            HttpStart if head.is_framed => None,
            HttpStart | HttpHeader | HttpHeaderNames => listing(head, buffer, direction, arena),
            HttpHeaderRaw => present(head.raw_fields()),
            HttpCookie => head.value(COOKIES[direction as usize], arena),
            HttpConnection => head.value("connection", arena),
            HttpContentType => head.value("content-type", arena),
            HttpContentLength => head.value("content-length", arena),
            _ if buffer.sides().includes(true) => {
                of_request(self.head(Direction::ToServer)?, buffer, arena)
            }
            _ => of_response(self.head(Direction::ToClient)?, buffer, arena),
        }
    }
}

impl Transaction for Exchange<'_> {
    fn buffer<'a>(
        &'a self,
        buffer: Buffer,
        direction: Direction,
        arena: &'a Bump,
    ) -> Instances<'a> {
        let head = match buffer {
            HttpRequestHeader => self.head(Direction::ToServer),
            HttpResponseHeader => self.head(Direction::ToClient),
            // Suricata does not normalise the target in HTTP/2, so rules may be written for either form.
            HttpUri if self.message.head.is_framed => {
                let [raw, normal] =
                    [HttpUriRaw, HttpUri].map(|form| self.single(form, direction, arena));
                return instances(
                    raw.into_iter().chain(normal.filter(|_| normal != raw)),
                    arena,
                );
            }
            _ => return instance(self.single(buffer, direction, arena), arena),
        };
        let lines = head
            .into_iter()
            .flat_map(|head| head.merged(arena))
            .map(|(name, value)| {
                let mut line = ArenaBytes::new_in(arena);
                line.extend_from_slices_copy(&[name, b": ", value]);
                line.into_bump_slice()
            });
        instances(lines, arena)
    }

    fn describe(&self, record: &mut Map<String, Value>) {
        let arena = Bump::new();
        let (request, response) = (
            self.head(Direction::ToServer),
            self.head(Direction::ToClient),
        );
        let asked = |buffer| self.single(buffer, Direction::ToServer, &arena).map(text);
        let answered = |buffer| self.single(buffer, Direction::ToClient, &arena);
        let media_type =
            answered(HttpContentType).and_then(|value| value.split(|&byte| byte == b';').next());
        let is_response = self.message.direction == Direction::ToClient;
        let fields = object([
            ("hostname", asked(HttpHost)),
            (
                "http_port",
                request
                    .and_then(|head| host(head, &arena)?.1)
                    .map(Value::from),
            ),
            ("url", asked(HttpUriRaw)),
            ("http_user_agent", asked(HttpUserAgent)),
            (
                "xff",
                request
                    .and_then(|head| head.value("x-forwarded-for", &arena))
                    .map(text),
            ),
            ("http_content_type", media_type.map(text)),
            ("http_refer", asked(HttpReferer)),
            ("http_method", asked(HttpMethod)),
            ("protocol", asked(HttpProtocol)),
            ("status", response.and_then(Head::status).map(Value::from)),
            ("redirect", answered(HttpLocation).map(text)),
            (
                "length",
                Some(if is_response { self.message.length } else { 0 }.into()),
            ),
        ]);
        record.insert("http".into(), fields);
    }

    fn offset(&self, buffer: Buffer, _: Direction) -> u64 {
        self.window(buffer).map_or(0, Window::start)
    }
}
