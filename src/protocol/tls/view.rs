//! A handshake's buffers and EVE fields.

use bumpalo::Bump;
use md5::{Digest, Md5};
use serde_json::{Map, Value};
use sha1::Sha1;

use super::certificate::{Certificate, chain};
use super::{Hello, Tls};
use crate::protocol::Direction::{self, ToClient, ToServer};
use crate::protocol::TlsStatus;
use crate::protocol::bytes::{ArenaBytes, push_hex};
use crate::protocol::event::{Instances, Transaction, instance, instances, object, text};
use crate::signature::Buffer;

fn hex<'a>(bytes: &[u8], separator: &[u8], arena: &'a Bump) -> &'a [u8] {
    let mut out = ArenaBytes::with_capacity_in(3 * bytes.len(), arena);
    push_hex(&mut out, bytes, separator);
    out.into_bump_slice()
}

impl Tls {
    fn hello(&self, direction: Direction) -> Option<Hello<'_>> {
        Hello::read(&self.halves[direction as usize].hello, direction)
    }

    fn own_certificate(&self, direction: Direction) -> Option<&[u8]> {
        chain(&self.halves[direction as usize].certificates).next()
    }

    fn single<'a>(
        &'a self,
        buffer: Buffer,
        direction: Direction,
        arena: &'a Bump,
    ) -> Option<&'a [u8]> {
        let certificate = || Certificate::read(self.own_certificate(direction)?);
        let ja3 = |direction| Some(self.hello(direction)?.ja3(arena));
        Some(match buffer {
            Buffer::TlsSni => self.hello(ToServer)?.server_names().next()?,
            Buffer::Ja3String => ja3(ToServer)?,
            Buffer::Ja3sString => ja3(ToClient)?,
            Buffer::Ja3Hash => hex(&Md5::digest(ja3(ToServer)?), b"", arena),
            Buffer::Ja3sHash => hex(&Md5::digest(ja3(ToClient)?), b"", arena),
            Buffer::TlsSubject => certificate()?.subject(arena),
            Buffer::TlsIssuer => certificate()?.issuer(arena),
            Buffer::TlsSerial => certificate()?.serial(arena),
            Buffer::TlsFingerprint => {
                hex(&Sha1::digest(self.own_certificate(direction)?), b":", arena)
            }
            _ => return None,
        })
    }
}

impl Transaction for Tls {
    fn buffer<'a>(
        &'a self,
        buffer: Buffer,
        direction: Direction,
        arena: &'a Bump,
    ) -> Instances<'a> {
        match buffer {
            Buffer::TlsCertificates => {
                instances(chain(&self.halves[direction as usize].certificates), arena)
            }
            Buffer::TlsSni => {
                let hello = self.hello(ToServer);
                instances(hello.iter().flat_map(Hello::server_names), arena)
            }
            _ => instance(self.single(buffer, direction, arena), arena),
        }
    }

    fn describe(&self, record: &mut Map<String, Value>) {
        let arena = Bump::new();
        let field = |buffer| self.single(buffer, ToClient, &arena).map(text);
        let ja3 = |hash, string| {
            Some(object([
                ("hash", Some(field(hash)?)),
                ("string", field(string)),
            ]))
        };
        let certificate = self.own_certificate(ToClient).and_then(Certificate::read);
        let validity = |which| Some(certificate.as_ref()?.validity(which)?.into());
        let version = match self.status.versions[ToClient as usize] {
            0 => "UNDETERMINED".into(),
            0x0002 => "SSLv2".into(),
            0x0300 => "SSLv3".into(),
            0x0301 => "TLSv1".into(),
            known @ 0x0302..=0x0304 => format!("TLS 1.{}", known - 0x0301),
            other => format!("0x{other:04x}"),
        };
        let fields = object([
            ("subject", field(Buffer::TlsSubject)),
            ("issuerdn", field(Buffer::TlsIssuer)),
            ("serial", field(Buffer::TlsSerial)),
            ("fingerprint", field(Buffer::TlsFingerprint)),
            ("sni", field(Buffer::TlsSni)),
            ("version", Some(version.into())),
            ("notbefore", validity(0)),
            ("notafter", validity(1)),
            ("ja3", ja3(Buffer::Ja3Hash, Buffer::Ja3String)),
            ("ja3s", ja3(Buffer::Ja3sHash, Buffer::Ja3sString)),
        ]);
        record.insert("tls".into(), fields);
    }

    fn tls(&self) -> Option<TlsStatus> {
        Some(self.status)
    }
}
