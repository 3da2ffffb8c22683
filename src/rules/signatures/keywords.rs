//! Every keyword that we evaluate, and the dialect that has it if only one does.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use crate::signature::{Buffer, Dialect, Field};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keyword {
    Describe(Description),
    Match(Match),
    Modify(Modifier),
    /// Makes later matches inspect this buffer.
    Sticky(Buffer),
    /// Sticky in Snort 3; elsewhere it moves the content before it to the buffer.
    Http(Buffer),
    Base64Data,
    Transform(Transformer),
    Header(HeaderTest),
    State(State),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Description {
    Message,
    Gid,
    Sid,
    Rev,
    Class,
    Priority,
    Metadata,
    Target,
    Service,
    /// Says nothing about when the rule fires, or what its alert holds.
    Remark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    Content,
    /// A content on a buffer of its own, such as `uricontent`.
    ContentIn(Buffer),
    Pcre,
    ByteTest,
    ByteJump,
    ByteExtract,
    ByteMath,
    IsDataAt,
    Size,
    UriLength,
    Base64Decode,
    BerData,
    BerSkip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Modifier {
    Nocase,
    Offset,
    Depth,
    Distance,
    Within,
    StartsWith,
    EndsWith,
    FastPattern,
    /// Changes nothing that matches.
    Hint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transformer {
    DotPrefix,
    StripWhitespace,
    CompressWhitespace,
    Lowercase,
    Uppercase,
    HeaderLowercase,
    UrlDecode,
    Md5,
    Sha1,
    Sha256,
    Xor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderTest {
    Flow,
    Field(Field),
    TcpFlags,
    FragmentBits,
    SameAddress,
    StreamSize,
    App,
    TlsVersion,
    TlsState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Flowbits,
    Flowint,
    Xbits,
    Hostbits,
    NoAlert,
    Threshold,
    DetectionFilter,
}

use Buffer as B;
use Keyword::{Describe, Header, Http, Modify, Sticky, Transform};

/// Names that mean the same are separated by blanks.
const SHARED: &[(&str, Keyword)] = &[
    ("msg", Describe(Description::Message)),
    ("gid", Describe(Description::Gid)),
    ("sid", Describe(Description::Sid)),
    ("rev", Describe(Description::Rev)),
    ("classtype", Describe(Description::Class)),
    ("priority", Describe(Description::Priority)),
    ("metadata", Describe(Description::Metadata)),
    ("target", Describe(Description::Target)),
    ("reference tag", Describe(Description::Remark)),
    ("content", Keyword::Match(Match::Content)),
    ("pcre", Keyword::Match(Match::Pcre)),
    ("byte_test", Keyword::Match(Match::ByteTest)),
    ("byte_jump", Keyword::Match(Match::ByteJump)),
    ("byte_extract", Keyword::Match(Match::ByteExtract)),
    ("byte_math", Keyword::Match(Match::ByteMath)),
    ("isdataat", Keyword::Match(Match::IsDataAt)),
    ("base64_decode", Keyword::Match(Match::Base64Decode)),
    ("base64_data", Keyword::Base64Data),
    ("pkt_data", Sticky(B::Payload)),
    ("file_data", Sticky(B::FileData)),
    ("http_method", Http(B::HttpMethod)),
    ("http_uri", Http(B::HttpUri)),
    ("http_raw_uri", Http(B::HttpUriRaw)),
    ("http_header", Http(B::HttpHeader)),
    ("http_raw_header", Http(B::HttpHeaderRaw)),
    ("http_cookie http_raw_cookie", Http(B::HttpCookie)),
    ("http_client_body", Http(B::HttpRequestBody)),
    ("http_stat_code", Http(B::HttpStatusCode)),
    ("http_stat_msg", Http(B::HttpStatusMessage)),
    ("flow", Header(HeaderTest::Flow)),
    ("dsize", field(Field::PayloadSize)),
    ("ip_proto", field(Field::IpProtocol)),
    ("ttl", field(Field::Ttl)),
    ("tos", field(Field::Tos)),
    ("id", field(Field::IpId)),
    ("seq", field(Field::TcpSequence)),
    ("ack", field(Field::TcpAcknowledgement)),
    ("window", field(Field::TcpWindow)),
    ("itype", field(Field::IcmpType)),
    ("icode", field(Field::IcmpCode)),
    ("icmp_id", field(Field::IcmpId)),
    ("icmp_seq", field(Field::IcmpSequence)),
    ("flags", Header(HeaderTest::TcpFlags)),
    ("fragbits", Header(HeaderTest::FragmentBits)),
    ("sameip", Header(HeaderTest::SameAddress)),
    ("stream_size", Header(HeaderTest::StreamSize)),
    ("ssl_version", Header(HeaderTest::TlsVersion)),
    ("ssl_state", Header(HeaderTest::TlsState)),
    ("flowbits", Keyword::State(State::Flowbits)),
    ("detection_filter", Keyword::State(State::DetectionFilter)),
    ("threshold", Keyword::State(State::Threshold)),
];

const SNORT3: &[(&str, Keyword)] = &[
    ("service", Describe(Description::Service)),
    ("rem", Describe(Description::Remark)),
    ("bufferlen", Keyword::Match(Match::Size)),
    ("ber_data", Keyword::Match(Match::BerData)),
    ("ber_skip", Keyword::Match(Match::BerSkip)),
    ("raw_data", Sticky(B::Payload)),
    ("http_version", Http(B::HttpProtocol)),
    ("http_raw_request", Http(B::HttpRequestLine)),
    ("http_raw_status", Http(B::HttpResponseLine)),
];

/// Besides `Buffer::name` of every buffer.
const SURICATA: &[(&str, Keyword)] = &[
    ("uricontent", content_in(B::HttpUri)),
    ("tls.subject", content_in(B::TlsSubject)),
    ("tls.issuerdn", content_in(B::TlsIssuer)),
    ("tls.fingerprint", content_in(B::TlsFingerprint)),
    ("bsize", Keyword::Match(Match::Size)),
    ("urilen", Keyword::Match(Match::UriLength)),
    ("nocase", Modify(Modifier::Nocase)),
    ("offset", Modify(Modifier::Offset)),
    ("depth", Modify(Modifier::Depth)),
    ("distance", Modify(Modifier::Distance)),
    ("within", Modify(Modifier::Within)),
    ("startswith", Modify(Modifier::StartsWith)),
    ("endswith", Modify(Modifier::EndsWith)),
    ("fast_pattern", Modify(Modifier::FastPattern)),
    ("rawbytes prefilter", Modify(Modifier::Hint)),
    ("http_host", Http(B::HttpHost)),
    ("http_raw_host", Http(B::HttpHostRaw)),
    ("http_user_agent", Http(B::HttpUserAgent)),
    ("http_server_body", Http(B::HttpResponseBody)),
    ("http_request_line", Sticky(B::HttpRequestLine)),
    ("http_response_line", Sticky(B::HttpResponseLine)),
    ("http_accept", Sticky(B::HttpAccept)),
    ("http_accept_enc", Sticky(B::HttpAcceptEncoding)),
    ("http_accept_lang", Sticky(B::HttpAcceptLanguage)),
    ("http_referer", Sticky(B::HttpReferer)),
    ("http_connection", Sticky(B::HttpConnection)),
    ("http_content_type", Sticky(B::HttpContentType)),
    ("http_content_len", Sticky(B::HttpContentLength)),
    ("http_protocol", Sticky(B::HttpProtocol)),
    ("http_start", Sticky(B::HttpStart)),
    ("http_header_names", Sticky(B::HttpHeaderNames)),
    ("http_request_header", Sticky(B::HttpRequestHeader)),
    ("http_response_header", Sticky(B::HttpResponseHeader)),
    ("dns_query", Sticky(B::DnsQuery)),
    ("tls_sni", Sticky(B::TlsSni)),
    ("tls_cert_subject", Sticky(B::TlsSubject)),
    ("tls_cert_issuer", Sticky(B::TlsIssuer)),
    ("tls_cert_serial", Sticky(B::TlsSerial)),
    ("tls_cert_fingerprint", Sticky(B::TlsFingerprint)),
    ("ja3_hash", Sticky(B::Ja3Hash)),
    ("ja3_string", Sticky(B::Ja3String)),
    ("ssh_proto", Sticky(B::SshProtocol)),
    ("ssh_software", Sticky(B::SshSoftware)),
    ("dotprefix", Transform(Transformer::DotPrefix)),
    ("strip_whitespace", Transform(Transformer::StripWhitespace)),
    (
        "compress_whitespace",
        Transform(Transformer::CompressWhitespace),
    ),
    ("to_lowercase", Transform(Transformer::Lowercase)),
    ("to_uppercase", Transform(Transformer::Uppercase)),
    ("header_lowercase", Transform(Transformer::HeaderLowercase)),
    ("url_decode", Transform(Transformer::UrlDecode)),
    ("to_md5", Transform(Transformer::Md5)),
    ("to_sha1", Transform(Transformer::Sha1)),
    ("to_sha256", Transform(Transformer::Sha256)),
    ("xor", Transform(Transformer::Xor)),
    ("tcp.seq", field(Field::TcpSequence)),
    ("tcp.ack", field(Field::TcpAcknowledgement)),
    ("tcp.window", field(Field::TcpWindow)),
    ("tcp.flags", Header(HeaderTest::TcpFlags)),
    ("app-layer-protocol", Header(HeaderTest::App)),
    ("tls.version", Header(HeaderTest::TlsVersion)),
    ("flowint", Keyword::State(State::Flowint)),
    ("xbits", Keyword::State(State::Xbits)),
    ("hostbits", Keyword::State(State::Hostbits)),
    ("noalert", Keyword::State(State::NoAlert)),
];

const fn field(field: Field) -> Keyword {
    Header(HeaderTest::Field(field))
}

const fn content_in(buffer: Buffer) -> Keyword {
    Keyword::Match(Match::ContentIn(buffer))
}

type Entry = (Keyword, Option<Dialect>);

static TABLE: LazyLock<FxHashMap<&[u8], Entry>> = LazyLock::new(|| {
    let buffers = Buffer::ALL.iter().map(|&it| (it.name(), Sticky(it)));
    let mut table = FxHashMap::default();
    for (keywords, dialect) in [
        (&buffers.collect::<Vec<_>>()[..], Some(Dialect::Suricata)),
        (SURICATA, Some(Dialect::Suricata)),
        (SNORT3, Some(Dialect::Snort3)),
        (SHARED, None),
    ] {
        for &(names, keyword) in keywords {
            table.extend(
                names
                    .split(' ')
                    .map(|name| (name.as_bytes(), (keyword, dialect))),
            );
        }
    }
    table
});

pub fn find(name: &[u8]) -> Option<Entry> {
    let lowered = || TABLE.get(&name.to_ascii_lowercase()[..]);
    TABLE.get(name).or_else(lowered).copied()
}

#[cfg(test)]
pub fn names() -> impl Iterator<Item = &'static str> {
    TABLE.keys().map(|name| str::from_utf8(name).unwrap())
}
