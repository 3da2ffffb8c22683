//! Where messages start, and how their bodies end.

use super::head::{Head, request_parts, trim_start};
use crate::protocol::Direction;
use crate::protocol::bytes::{contains_caseless, leading_number, starts_caseless};
use crate::protocol::lines::chomp;
use crate::protocol::recognise::{Verdict, http_method};

/// What a direction's next bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expect {
    #[default]
    FirstLine,
    /// The same, after a hole that took the end of a message.
    Resumption,
    /// Fields if any text follows, for the request named no protocol and may be HTTP/0.9.
    FieldsOrNothing,
    Fields,
    /// So many bytes of a body.
    Sized(u64),
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    UntilClose,
    /// Another protocol, if the response to CONNECT or an upgrade agrees.
    Tunnel,
}

/// Whether a line that follows a whole message starts another, and is no more of its body.
pub fn is_first_line(line: &[u8], direction: Direction) -> bool {
    let line = trim_start(line);
    match direction {
        Direction::ToClient => starts_caseless(line, b"HTTP"),
        Direction::ToServer => {
            matches!(http_method(line), Verdict::Is(..))
                || starts_caseless(request_parts(line)[2], b"HTTP/")
        }
    }
}

/// Whether more bytes could make a first line of the kind that is told by its start.
pub fn may_become_first_line(start: &[u8], direction: Direction) -> bool {
    let start = trim_start(&start[..start.len().min(64)]);
    match direction {
        Direction::ToClient => starts_caseless(b"HTTP", &start[..start.len().min(4)]),
        Direction::ToServer => http_method(start) != Verdict::Unknown,
    }
}

/// Where a first line starts within a line, whose front may be the end of a body.
pub fn find_first_line(line: &[u8], direction: Direction) -> Option<usize> {
    // Most such lines are a binary body's, too short to be worth building a searcher for.
    let is_version = |&at: &usize| line[at..].starts_with(b"HTTP/1.");
    let version = memchr::memrchr_iter(b'H', line).find(is_version)?;
    match (direction, &chomp(line)[version..]) {
        (Direction::ToClient, [_, _, _, _, _, _, _, _, b' ', b'1'..=b'5', ..]) => Some(version),
        (Direction::ToServer, [_, _, _, _, _, _, _, _]) => {
            let method_end = memchr::memrchr(b' ', line[..version].strip_suffix(b" ")?)?;
            (method_end.saturating_sub(16)..method_end)
                .find(|&at| matches!(http_method(&line[at..]), Verdict::Is(..)))
        }
        _ => None,
    }
}

/// Whether a status line follows as few stray bytes as browsers pass over.
pub fn has_prefix(line: &[u8], direction: Direction) -> bool {
    const MOST_BYTES: usize = 4;

    direction == Direction::ToClient
        && find_first_line(line, direction).is_some_and(|start| start <= MOST_BYTES)
}

/// The size in a chunk's first line, and how many bytes follow it that are no extension.
pub fn chunk_size(line: &[u8]) -> Option<(u64, usize)> {
    let line = trim_start(line);
    let digits = line.iter().take_while(|it| it.is_ascii_hexdigit()).count();
    let junk = match line[digits..].trim_ascii() {
        [b';', ..] => 0,
        rest => rest.len(),
    };
    Some((leading_number(line, 16)?, junk))
}

/// The number in a field or line, behind whatever junk comes first.
fn length(value: &[u8]) -> Option<u64> {
    leading_number(&value[value.iter().position(u8::is_ascii_digit)?..], 10)
}

/// How the body ends, if the fields say.
pub fn declared_body(head: &Head) -> Option<Expect> {
    if head
        .raw_values("transfer-encoding")
        .any(|value| contains_caseless(value, b"chunked"))
    {
        return Some(Expect::ChunkSize);
    }
    head.raw_values("content-length")
        .next()
        .and_then(length)
        .map(Expect::Sized)
}

pub fn response_body(response: &Head, request: Option<&Head>) -> Expect {
    let is_to_head = request.is_some_and(|head| head.request_parts()[0] == b"HEAD");
    // A body that is sent all the same is taken as stray bytes.
    if is_to_head || matches!(response.status(), Some(100..200 | 304)) {
        return Expect::Sized(0);
    }
    declared_body(response).unwrap_or(match response.status() {
        Some(204) => Expect::Sized(0),
        _ => Expect::UntilClose,
    })
}

pub fn is_connect(request: &Head) -> bool {
    request.request_parts()[0] == b"CONNECT"
}

/// Whether another protocol follows the response.
pub fn opens_tunnel(response: &Head, request: Option<&Head>) -> bool {
    match response.status() {
        Some(101) => matches!(declared_body(response), None | Some(Expect::Sized(0))),
        Some(200..300) => request.is_some_and(is_connect),
        _ => false,
    }
}
