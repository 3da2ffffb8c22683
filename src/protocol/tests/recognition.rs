use super::Buffer::*;
use super::http::{GET, OK};
use super::*;

#[test]
fn protocols_are_recognised_on_any_port() {
    for (start, protocol) in [
        (&b"get /"[..], AppProtocol::Http),
        (b"\x16\x03\x01\0\x30\x01", AppProtocol::Tls),
        (b"SSH-2.0", AppProtocol::Ssh),
        (b"ehlo me", AppProtocol::Smtp),
        (b"USER me", AppProtocol::Ftp),
        (b"\0\0\0\x40\xffSMB", AppProtocol::Smb),
        (b"\0\0\0\x40\xfeSMB", AppProtocol::Smb),
    ] {
        assert!(Talk::new().client(start).speaks(protocol), "{protocol:?}");
    }
}

#[test]
fn a_greeting_is_told_by_its_port() {
    assert!(
        Talk::on(21)
            .server("220 hello\r\n")
            .speaks(AppProtocol::Ftp)
    );
    assert!(
        Talk::on(25)
            .server("220 hello\r\n")
            .speaks(AppProtocol::Smtp)
    );
    assert!(!Talk::on(110).client("USER me\r\n").speaks(AppProtocol::Ftp));
}

#[test]
fn recognition_fails_only_when_both_sides_have() {
    let talk = Talk::new().client("something else entirely");
    assert_eq!(talk.session.protocol(), Recognition::Pending);
    let talk = talk.server("and an answer to it");
    assert_eq!(talk.session.protocol(), Recognition::Failed);
    assert_eq!(talk.session.heap_bytes(), 0);
}

#[test]
fn the_response_gives_away_an_unknown_method() {
    let talk = Talk::new()
        .client("\r\nFROB /a HTTP/1.1\r\n\r\n")
        .server(OK);
    assert_eq!(talk.texts(HttpMethod), ["FROB"]);
    assert_eq!(talk.ids(FileData), [0]);
}

#[test]
fn what_was_not_kept_until_then_is_counted() {
    let talk = Talk::new().client(vec![b'x'; 20_000]).server(OK);
    assert_eq!(talk.skipped(Skip::HeaderLimit), 20_000 - (16 << 10));
}

#[test]
fn in_mid_stream_the_bytes_say_who_the_client_is() {
    let talk = Talk::midstream(7777).client(OK).server(GET);
    assert_eq!(talk.session.client(), SERVER);
    assert!(
        talk.shown(FileData)
            .map(|shown| shown.direction)
            .eq([ToClient])
    );
    assert_eq!(talk.texts(HttpMethod), ["GET"]);
}

#[test]
fn a_connection_picked_up_inside_a_body_is_recognised_by_the_next_request() {
    let talk = Talk::midstream(80)
        .client("end of an upload")
        .server("end of a page");
    assert_eq!(talk.client(GET).server(OK).texts(FileData), ["ok"]);
}

#[test]
fn parsing_stops_at_the_stream_depth() {
    let limits = Limits {
        stream_depth: 24,
        ..Limits::default()
    };
    let talk = Talk::limited(limits)
        .client("GET / HTTP/1.1\r\nHost: abcdef")
        .client("gh");
    assert_eq!(talk.texts(HttpHost), ["ab"]);
    assert_eq!(talk.skipped(Skip::StreamDepth), 6);
    assert_eq!(talk.inspection(), Inspection::PastDepth);
}

pub const NEW_KEYS: &[u8] = b"\0\0\0\x04\x01\x14ab\0\0\0\x04\x01\x15ab";

#[test]
fn ssh_shows_its_banners_and_then_turns_encrypted() {
    let talk = Talk::new()
        .server("Welcome\r\nSSH-1.99-Server_1 a comment\r\n")
        .client("SSH-2.0-Client\n");
    assert_eq!(talk.texts(SshProtocol), ["1.99", "2.0"]);
    assert_eq!(talk.texts(SshSoftware), ["Server_1", "Client"]);
    assert_eq!(
        talk.record.eve["ssh"]["client"]["software_version"],
        "Client"
    );
    let talk = talk.client(NEW_KEYS);
    assert_eq!(talk.inspection(), Inspection::Full);
    assert_eq!(talk.server(NEW_KEYS).inspection(), Inspection::Encrypted);
}

#[test]
fn ftp_may_turn_to_tls() {
    let talk = Talk::on(21)
        .server("220 hi\r\n")
        .client("AUTH TLS\r\n")
        .server("234 go\r\n");
    assert_eq!(
        talk.client(tls::client_hello("files")).texts(TlsSni),
        ["files"]
    );
}

#[test]
fn an_announced_port_carries_one_file() {
    for announced in [
        "227 Passive (10,0,0,1,30,97).\r\n",
        "229 Passive (|||7777|)\r\n",
    ] {
        let mut talk = Talk::on(21).server("220 hi\r\n").server(announced);
        for _ in 0..2 {
            talk.session = Talk::on(7777).session;
            talk = talk.server("the whole file").close();
        }
        assert_eq!(talk.texts(FileData), ["the whole file"]);
    }
}

#[test]
fn the_port_of_transfers_does_not_hide_another_protocol() {
    assert!(
        Talk::on(20)
            .client("the whole file")
            .speaks(AppProtocol::FtpData)
    );
    assert!(Talk::on(20).client(GET).speaks(AppProtocol::Http));
}

#[test]
fn protocols_that_are_not_read_may_still_turn_to_tls() {
    let talk = Talk::on(110)
        .server("+OK hello\r\n")
        .client("CAPA\r\nSTLS\r\n")
        .server("+OK go\r\n");
    assert_eq!(talk.client(tls::client_hello("pop")).texts(TlsSni), ["pop"]);
}

#[test]
fn neither_length_nor_a_blank_hides_ssh_software() {
    let long = format!("{}evil", "a".repeat(300));
    for (sent, shown) in [(&long[..], &long[..]), (" evil 1", " evil 1")] {
        let talk = Talk::new().client(format!("SSH-2.0-{sent}\r\n"));
        assert_eq!(talk.texts(SshSoftware), [shown]);
    }
}
