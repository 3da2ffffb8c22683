use serde_json::json;

use super::Buffer::*;
use super::*;
use crate::protocol::TlsStatus;

pub const APPLICATION_DATA: &[u8] = b"\x17\x03\x03\0\x04data";

fn record(data: &[u8]) -> Vec<u8> {
    [b"\x16\x03\x01", &sized(2, data)[..]].concat()
}

fn handshake(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![kind], sized(3, &parts.concat())].concat()
}

fn hello(name: &str, more_extensions: &[u8]) -> Vec<u8> {
    let names = sized(2, &[b"\0", &sized(2, name.as_bytes())[..]].concat());
    let groups_and_formats = b"\0\x0a\0\x06\0\x04\x1a\x1a\0\x1d\0\x0b\0\x02\x01\0";
    let extensions = [
        b"\x2a\x2a\0\0\0\0",
        &sized(2, &names)[..],
        groups_and_formats,
        more_extensions,
    ];
    let ciphers = b"\0\x06\x0a\x0a\0\x2f\xc0\x2b";
    handshake(
        1,
        &[
            b"\x03\x03",
            &[9; 32],
            b"\0",
            ciphers,
            b"\x01\0",
            &sized(2, &extensions.concat()),
        ],
    )
}

pub fn client_hello(name: &str) -> Vec<u8> {
    record(&hello(name, b""))
}

fn server_hello(extensions: &[u8]) -> Vec<u8> {
    handshake(
        2,
        &[b"\x03\x03", &[9; 32], b"\0\0\x2f\0", &sized(2, extensions)],
    )
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![tag, 0x82], sized(2, &parts.concat())].concat()
}

fn certificate(common_name: &str) -> Vec<u8> {
    let pair =
        |oid: &[u8], value: &str| der(0x30, &[&der(6, &[oid]), &der(12, &[value.as_bytes()])]);
    let country = der(0x31, &[&pair(&[85, 4, 6], "US")]);
    let both = der(
        0x31,
        &[
            &pair(&[85, 4, 3], common_name),
            &pair(&[42, 134, 72, 1], "x"),
        ],
    );
    let validity = der(
        0x30,
        &[
            &der(0x17, &[b"990102030405Z"]),
            &der(0x18, &[b"20510102030405Z"]),
        ],
    );
    let (version, serial) = (der(0xa0, &[&der(2, &[&[2]])]), der(2, &[&[0, 0xab]]));
    let (issuer, subject) = (der(0x30, &[&country]), der(0x30, &[&country, &both]));
    der(
        0x30,
        &[&der(
            0x30,
            &[
                &version,
                &serial,
                &der(0x30, &[]),
                &issuer,
                &validity,
                &subject,
            ],
        )],
    )
}

fn certificates(names: &[&str]) -> Vec<u8> {
    let list: Vec<u8> = names
        .iter()
        .flat_map(|name| sized(3, &certificate(name)))
        .collect();
    handshake(11, &[&sized(3, &list)])
}

/// In records of `size` bytes.
pub fn server_flight(size: usize) -> Vec<u8> {
    let messages = [
        server_hello(b"\xff\x01\0\x01\0"),
        certificates(&["leaf", "root"]),
        handshake(14, &[]),
    ];
    messages.concat().chunks(size).flat_map(record).collect()
}

fn greeted() -> Talk {
    Talk::new().client(client_hello("a.example"))
}

#[test]
fn hellos_give_the_name_and_fingerprints_without_grease() {
    let talk = greeted().server(server_flight(1000));
    assert_eq!(talk.texts(TlsSni), ["a.example"]);
    assert_eq!(talk.texts(Ja3String), ["771,47-49195,0-10-11,29,0"]);
    assert_eq!(talk.texts(Ja3Hash), ["2ac80a9468c25efe4575dc3ce08c19c7"]);
    assert_eq!(talk.texts(Ja3sString), ["771,47,65281"]);
    assert_eq!(talk.texts(Ja3sHash), ["573a9f3f80037fb40d481e2054def5bb"]);
}

#[test]
fn the_first_certificate_gives_the_names_however_records_cut_it() {
    for size in [1, 7, 1000] {
        let talk = greeted().server(server_flight(size));
        assert_eq!(talk.texts(TlsSubject), ["C=US, CN=leaf + OID(1.2.840.1)=x"]);
        assert_eq!(talk.texts(TlsIssuer), ["C=US"]);
        assert_eq!(talk.texts(TlsSerial), ["00:AB"]);
        assert_eq!(talk.texts(TlsFingerprint)[0].split(':').count(), 20);
        let chain = talk.shown(TlsCertificates).map(|shown| shown.bytes.clone());
        assert!(chain.eq(["leaf", "root"].map(certificate)));
    }
}

#[test]
fn alerts_carry_the_handshake() {
    let fields = &greeted().server(server_flight(1000)).record.eve["tls"];
    let chosen = json!([
        fields["sni"],
        fields["version"],
        fields["notbefore"],
        fields["notafter"]
    ]);
    assert_eq!(
        chosen,
        json!([
            "a.example",
            "TLS 1.2",
            "1999-01-02T03:04:05",
            "2051-01-02T03:04:05"
        ])
    );
}

#[test]
fn a_client_has_certificates_of_its_own() {
    let talk = greeted().client(record(&certificates(&["me"])));
    assert!(
        talk.shown(TlsSubject)
            .map(|shown| shown.direction)
            .eq([ToServer])
    );
}

#[test]
fn a_second_hello_hides_neither_name() {
    let talk = Talk::new().client([client_hello("a"), client_hello("b")].concat());
    assert_eq!(talk.texts(TlsSni), ["a", "b"]);
}

#[test]
fn a_hello_behind_a_change_of_cipher_is_read_only_in_tls_1_3() {
    for (version, names) in [(4, &["a.example", "b"][..]), (3, &["a.example"])] {
        let talk = greeted()
            .server(record(&server_hello(&[0, 0x2b, 0, 2, 3, version])))
            .client([b"\x14\x03\x03\0\x01\x01".into(), client_hello("b")].concat());
        assert_eq!(talk.texts(TlsSni), names);
    }
}

#[test]
fn the_first_application_data_ends_inspection() {
    let talk = greeted().server(server_flight(1000));
    assert_eq!(talk.inspection(), Inspection::Full);
    let talk = talk.client(APPLICATION_DATA).server(APPLICATION_DATA);
    assert_eq!(talk.inspection(), Inspection::Encrypted);
    assert_eq!(talk.skipped(Skip::Encrypted), 4 + 9);
}

#[test]
fn early_data_does_not_hide_the_servers_hello() {
    let talk = Talk::new()
        .client(record(&hello("a", b"\0\x2b\0\x05\x04\x0a\x0a\x03\x04")))
        .client(APPLICATION_DATA);
    let talk = talk.server(record(&server_hello(b"\0\x2b\0\x02\x03\x04")));
    let expected = TlsStatus {
        versions: [0x0304; 2],
        messages: TlsStatus::SERVER_HELLO,
    };
    assert_eq!(talk.session.tls(), Some(expected));
}

#[test]
fn an_sslv2_hello_may_be_answered_in_tls() {
    let talk = Talk::new()
        .client(b"\x80\x09\x01\x03\x01\0\0\0\0\0\0")
        .server(server_flight(1000));
    assert_eq!(talk.texts(TlsIssuer), ["C=US"]);
}

#[test]
fn a_hole_in_the_chain_leaves_the_first_certificate() {
    let flight = server_flight(1000);
    let talk = greeted()
        .server(&flight[..flight.len() - 30])
        .hole(SERVER, 10)
        .server(&flight[flight.len() - 20..]);
    assert_eq!(talk.texts(TlsIssuer), ["C=US"]);
    // The last message takes 4 of the 30 bytes.
    let torn = sized(3, &certificate("root")).len() as u64 - 26;
    assert_eq!(talk.skipped(Skip::Unparsed), torn + 20);
}

#[test]
fn records_without_a_handshake_are_not_taken_as_encrypted() {
    for talk in [Talk::new(), Talk::midstream(443)] {
        let talk = talk.client(APPLICATION_DATA).server(APPLICATION_DATA);
        assert!(talk.speaks(AppProtocol::Tls));
        assert_eq!(talk.inspection(), Inspection::Full);
        assert_eq!(talk.skipped(Skip::Encrypted), 0);
    }
}

#[test]
fn further_names_of_a_hello_are_shown_or_counted() {
    let more = b"\0\0\0\x0d\0\x0b\0\0\0\0\0\x01b\0\0\x01c";
    let talk = Talk::new().client(record(&hello("a", more)));
    assert_eq!(talk.texts(TlsSni), ["a", "b", "c"]);
    assert_eq!(talk.record.eve["tls"]["sni"], "a");
    assert_eq!(talk.skipped(Skip::Unparsed), 0);
    let talk = Talk::new().client(record(&hello("a", &more.repeat(5))));
    assert_eq!(talk.texts(TlsSni).concat(), "abcbcbcb");
    assert_eq!(talk.skipped(Skip::Unparsed), 3);
}

#[test]
fn what_cannot_be_read_of_a_handshake_is_counted() {
    let unparsed = |talk: Talk| talk.close().close().skipped(Skip::Unparsed);
    let from_client = |message: &[u8]| unparsed(Talk::new().client(record(message)));
    assert_eq!(unparsed(greeted().server(server_flight(1000))), 0);
    assert_eq!(from_client(&hello("a", b"\0\x05\0\x09short")), 9);
    assert_eq!(from_client(&handshake(1, &[&[3; 30]])), 30);
    assert_eq!(from_client(&hello("a", b"")[..24]), 20);
    let trailed = handshake(1, &[&hello("a", b"")[4..], b"more"]);
    assert_eq!(from_client(&trailed), 4);
    let chain = sized(3, &[&sized(3, b"no DER")[..], b"\0\0\x09cut"].concat());
    let talk = greeted().server(record(&handshake(11, &[&chain])));
    assert_eq!(unparsed(talk), 6 + 6);
}
