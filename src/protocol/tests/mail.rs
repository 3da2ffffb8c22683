use serde_json::json;

use super::Buffer::*;
use super::*;

pub const ENVELOPE: &str = "EHLO me\r\nMAIL FROM:<a@x> SIZE=9\r\nRCPT TO:<b@y>\r\n";

pub fn mail(encoding: &str, content: &str) -> String {
    format!(
        "From: A <a@x>\r\nTo: b@y,\r\n c@y\r\nContent-Type: multipart/mixed;\r\n\tboundary=\"b\"\r\n\r\n\
        --b\r\nContent-Type: multipart/alternative; boundary=b2\r\n\r\n--b2\r\n\r\nno file\r\n--b2--\r\n\
        --b\r\nContent-Disposition: attachment; filename=\"a;b.exe\"\r\n\
        Content-Transfer-Encoding: {encoding}\r\n\r\n{content}\r\n--b--\r\n"
    )
}

fn sent(mail: &str) -> Talk {
    Talk::new().client(format!("{ENVELOPE}DATA\r\n{mail}.\r\n"))
}

#[test]
fn attachments_are_decoded() {
    for (encoding, content, expected) in [
        ("base64", "TVqQ\r\nYW\r\nJj", "MZ\u{90}abc"),
        ("BASE64", "Y*Q= =Yg==Yw", "abc"),
        ("quoted-printable", "a=3Db=\r\nc=zz\r\nd", "a=bc=zz\r\nd"),
        ("8bit", "a\r\n..b\r\n--c", "a\r\n.b\r\n--c"),
    ] {
        assert_eq!(sent(&mail(encoding, content)).texts(FileData), [expected]);
    }
}

#[test]
fn an_escape_in_a_very_long_line_is_not_torn() {
    for padding in 4090..4100 {
        let start = "a".repeat(padding);
        let talk = sent(&mail("quoted-printable", &format!("{start}=41")));
        assert_eq!(talk.texts(FileData), [start + "A"]);
    }
}

#[test]
fn a_forwarded_mail_is_opened() {
    let talk = sent(&format!(
        "Content-Type: message/rfc822\r\n\r\n{}",
        mail("7bit", "inner")
    ));
    assert_eq!(talk.texts(FileData), ["inner"]);
}

#[test]
fn odd_headers_hide_no_attachment() {
    let file = "Content-Type: a/b; name=n\r\nContent-Transfer-Encoding: (c) base64\r\n";
    for before in [
        "Content-Type: (c) multipart/mixed; name=m; boundary=b\r\n\r\n--b\r\n",
        "Content-Type: multipart/mixed; boundary*=us-ascii'en'%62\r\n\r\n--b\r\n",
        "Content-Type: multipart/mixed; boundary=b\r\nContent-Type: a/b\r\n\r\n--b\r\n",
        "Content-Type: multipart/digest; boundary=b\r\n\r\n--b\r\n\r\n",
        "Content-Type: a/b; boundary=b\r\n\r\n--b\r\n",
        "Content-Type: multipart/mixed; boundary=b\r\n--b\r\n",
    ] {
        let header = format!("{file}Content-Transfer-Encoding: 7bit\r\n");
        let talk = sent(&format!("{before}{header}\r\nYWJj\r\n--b--\r\n"));
        // To a reader that the comment confuses, the whole is a file too.
        let outer = before
            .contains("name=m")
            .then(|| format!("--b\r\n{header}"));
        let files = Vec::from_iter(outer.into_iter().chain(["abc".into()]));
        assert_eq!(talk.texts(FileData), files, "{before}");
    }
}

#[test]
fn an_attachment_is_found_by_any_reading_of_the_boundary() {
    let usual = mail("base64", "YWJj");
    assert_eq!(sent(&usual).ambiguities(), 0);
    for (part, other) in [
        ("boundary=\"b\"", "boundary=a; boundary=b"),
        ("boundary=\"b\"", "boundary=\" b\""),
        ("--b\r\nContent-D", "\r--b\r\nContent-D"),
        ("; filename", ";\rfilename"),
        (
            "Content-Tr",
            "Content-Transfer-Encoding: 7bit\r\nContent-Tr",
        ),
    ] {
        let talk = sent(&usual.replace(part, other));
        assert!(talk.texts(FileData)[0].starts_with("abc"), "{other}");
        assert_eq!(talk.ambiguities(), 1, "{other}");
    }
}

#[test]
fn an_attachment_goes_on_behind_a_line_that_only_begins_with_the_boundary() {
    let talk = sent(&mail("7bit", "a\r\n--bx\r\nc"));
    assert_eq!(talk.texts(FileData)[..2], ["a", "a\r\n--bx\r\nc"]);
}

#[test]
fn a_boundary_does_not_cut_a_file_that_has_no_parts() {
    let talk = sent("Content-Type: a/b; name=n; boundary=b\r\n\r\na\r\n--b\r\nc\r\n");
    assert_eq!(talk.texts(FileData), ["a\r\n--b\r\nc"]);
}

#[test]
fn alerts_carry_the_envelope_and_the_header() {
    let expected = json!({
        "tx_id": 0,
        "smtp": {"helo": "me", "mail_from": "<a@x>", "rcpt_to": ["<b@y>"]},
        "email": {"from": "A <a@x>", "to": ["b@y", "c@y"], "attachment": ["a;b.exe"]},
    });
    assert_eq!(sent(&mail("7bit", "x")).record.eve, expected);
}

#[test]
fn each_mail_is_a_transaction() {
    let talk = sent(&mail("7bit", "x")).client(format!(
        "MAIL FROM:<>\r\nDATA\r\n{}.\r\n",
        mail("7bit", "y")
    ));
    assert_eq!(talk.ids(FileData), [0, 1]);
}

#[test]
fn a_mail_may_come_in_chunks() {
    let whole = mail("7bit", "..chunked");
    let (first, second) = whole.split_at(whole.len() - 12);
    let talk = Talk::new().client(format!(
        "{ENVELOPE}BDAT {}\r\n{first}BDAT 12\r\n{second}BDAT 0 LAST\r\n",
        first.len()
    ));
    assert_eq!(talk.texts(FileData), ["..chunked"]);
}

#[test]
fn commands_go_on_after_a_refused_data() {
    let talk = Talk::new()
        .server("220 hi\r\n")
        .client("EHLO me\r\n")
        .server("250-a\r\n250 b\r\n");
    let talk = talk
        .client("DATA\r\n")
        .server("503 no\r\n")
        .client("STARTTLS\r\n")
        .server("220 go\r\n");
    assert_eq!(talk.session.original_protocol(), Some(AppProtocol::Smtp));
}

#[test]
fn the_servers_invitation_starts_a_mail_unless_that_has_come_already() {
    let whole = format!("{}.\r\n", mail("7bit", "x"));
    let hasty = format!("DATA\r\n{whole}");
    for (command, replies, rest) in [
        ("\tDATA\r\n", "354 go\r\n", &whole),
        ("DATA\r\n", "550 odd\r\n354 go\r\n", &whole),
        ("DATA\r\n", "354 go\r\n550 odd\r\n", &whole),
        (&hasty, "354 go\r\n", &"RSET\r\n\r\n".repeat(2)),
    ] {
        let talk = Talk::new().client("EHLO me\r\n").server("250 ok\r\n");
        let talk = talk.client(command).server(replies).client(rest);
        assert_eq!(talk.client(&hasty).texts(FileData), ["x"; 2], "{replies}");
    }
}

#[test]
fn starttls_leads_to_tls_even_if_only_the_client_is_seen() {
    let asked = || Talk::new().client("EHLO me\r\nSTARTTLS\r\n");
    for talk in [asked().server("250 ok\r\n220 go\r\n"), asked()] {
        assert_eq!(talk.client(tls::client_hello("mx")).texts(TlsSni), ["mx"]);
    }
}

#[test]
fn an_attachment_goes_on_behind_a_hole() {
    let whole = mail("7bit", "before|after");
    let (first, second) = whole.split_once('|').unwrap();
    let talk = Talk::new()
        .client(format!("{ENVELOPE}DATA\r\n{first}"))
        .hole(CLIENT, 1)
        .client(second);
    assert_eq!(talk.texts(FileData), ["before", "after"]);
}
