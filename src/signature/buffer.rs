//! The protocols that rules name, and the buffers that they inspect.

use serde::{Deserialize, Serialize};

/// The directions of a flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Sides {
    ToServer,
    ToClient,
    #[default]
    Both,
}

impl Sides {
    pub fn includes(self, to_server: bool) -> bool {
        self == Self::Both || (self == Self::ToServer) == to_server
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Both, sides) | (sides, Self::Both) => Some(sides),
            _ => (self == other).then_some(self),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum AppProtocol {
    Http,
    Http2,
    Dns,
    Tls,
    Ssh,
    Smtp,
    Ftp,
    FtpData,
    Smb,
}

impl AppProtocol {
    pub const ALL: [Self; 9] = [
        Self::Http,
        Self::Http2,
        Self::Dns,
        Self::Tls,
        Self::Ssh,
        Self::Smtp,
        Self::Ftp,
        Self::FtpData,
        Self::Smb,
    ];

    /// Whether a rule for this protocol applies to a flow that `speaks` that one.
    pub fn covers(self, speaks: Self) -> bool {
        self == speaks || (self, speaks) == (Self::Http, Self::Http2)
    }

    /// As in a rule's header and in EVE's `app_proto`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Http2 => "http2",
            Self::Dns => "dns",
            Self::Tls => "tls",
            Self::Ssh => "ssh",
            Self::Smtp => "smtp",
            Self::Ftp => "ftp",
            Self::FtpData => "ftp-data",
            Self::Smb => "smb",
        }
    }
}

macro_rules! buffers {
    ($($protocol:expr => { $($(#[$doc:meta])* $buffer:ident $name:literal $sides:ident,)* })*) => {
        /// Bytes that a rule can inspect. Each holds what Suricata's buffer of that name holds.
        #[derive(
            Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub enum Buffer {
            $($($(#[$doc])* $buffer,)*)*
        }

        impl Buffer {
            /// In the order of `buffer as usize`.
            pub const ALL: &[Self] = &[$($(Self::$buffer,)*)*];

            /// Its keyword in Suricata.
            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$buffer => $name,)*)*
                }
            }

            /// `None` for the buffers that no one protocol owns.
            pub fn protocol(self) -> Option<AppProtocol> {
                match self {
                    $($(Self::$buffer => $protocol,)*)*
                }
            }

            pub fn sides(self) -> Sides {
                match self {
                    $($(Self::$buffer => Sides::$sides,)*)*
                }
            }
        }
    };
}

buffers! {
    None => {
        /// A packet's payload, or the reassembled stream.
        Payload "pkt_data" Both,
        /// An HTTP body, decompressed, or a mail attachment, decoded.
        FileData "file.data" Both,
    }
    Some(AppProtocol::Http) => {
        HttpMethod "http.method" ToServer,
        HttpUri "http.uri" ToServer,
        HttpUriRaw "http.uri.raw" ToServer,
        HttpRequestLine "http.request_line" ToServer,
        HttpHost "http.host" ToServer,
        HttpHostRaw "http.host.raw" ToServer,
        HttpUserAgent "http.user_agent" ToServer,
        HttpAccept "http.accept" ToServer,
        HttpAcceptEncoding "http.accept_enc" ToServer,
        HttpAcceptLanguage "http.accept_lang" ToServer,
        HttpReferer "http.referer" ToServer,
        /// One `Name: value` for each header.
        HttpRequestHeader "http.request_header" ToServer,
        HttpRequestBody "http.request_body" ToServer,
        HttpProtocol "http.protocol" Both,
        HttpStart "http.start" Both,
        HttpHeader "http.header" Both,
        HttpHeaderRaw "http.header.raw" Both,
        HttpHeaderNames "http.header_names" Both,
        HttpCookie "http.cookie" Both,
        HttpConnection "http.connection" Both,
        HttpContentType "http.content_type" Both,
        HttpContentLength "http.content_len" Both,
        HttpResponseLine "http.response_line" ToClient,
        HttpStatusCode "http.stat_code" ToClient,
        HttpStatusMessage "http.stat_msg" ToClient,
        HttpServer "http.server" ToClient,
        HttpLocation "http.location" ToClient,
        /// One `Name: value` for each header.
        HttpResponseHeader "http.response_header" ToClient,
        HttpResponseBody "http.response_body" ToClient,
    }
    Some(AppProtocol::Dns) => {
        /// One for each question.
        DnsQuery "dns.query" ToServer,
    }
    Some(AppProtocol::Tls) => {
        TlsSni "tls.sni" ToServer,
        /// One for each certificate of the chain.
        TlsCertificates "tls.certs" Both,
        TlsSubject "tls.cert_subject" Both,
        TlsIssuer "tls.cert_issuer" Both,
        TlsSerial "tls.cert_serial" Both,
        TlsFingerprint "tls.cert_fingerprint" Both,
        Ja3Hash "ja3.hash" ToServer,
        Ja3String "ja3.string" ToServer,
        Ja3sHash "ja3s.hash" ToClient,
        Ja3sString "ja3s.string" ToClient,
    }
    Some(AppProtocol::Ssh) => {
        SshProtocol "ssh.proto" Both,
        SshSoftware "ssh.software" Both,
    }
}

impl Buffer {
    /// Whether a transaction can have several, each inspection being free to match another one.
    pub fn is_repeated(self) -> bool {
        matches!(
            self,
            Self::HttpRequestHeader
                | Self::HttpResponseHeader
                | Self::DnsQuery
                | Self::TlsCertificates
        )
    }
}
