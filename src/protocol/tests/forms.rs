//! Forms on whose parts readers differ.

use super::Buffer::FileData;
use super::*;

const PLAIN: &str = "multipart/form-data; boundary=b";
const FILE: &str = "Content-Disposition: form-data; name=\"f\"; filename=\"x\"\r\n";
const FIELD: &str = "Content-Disposition: form-data; name=\"filename\"\r\n";

fn posted(content_type: &str, body: &str) -> Talk {
    let length = body.len();
    Talk::new().client(format!(
        "POST / HTTP/1.1\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n\r\n{body}"
    ))
}

fn form(header: &str, content: &str) -> String {
    format!("--b\r\n{header}\r\n{content}\r\n--b--\r\n")
}

/// Asserts that a file began with `content`, and that the form was counted.
fn assert_shown(talk: &Talk, content: &str) {
    let files = talk.texts(FileData);
    assert!(files.iter().any(|it| it.starts_with(content)), "{files:?}");
    assert_eq!(talk.ambiguities(), 1, "{files:?}");
}

#[test]
fn usual_forms_are_not_ambiguous() {
    for (parameters, boundary) in [
        ("boundary=----FormBoundaryX7", "----FormBoundaryX7"),
        ("charset=utf-8; Boundary=\"a b,c\";", "a b,c"),
        ("boundary=--=_Part_1.2", "--=_Part_1.2"),
    ] {
        let body = format!(
            "--{boundary}\r\n{FIELD}\r\nContent-Type: a/b\r\n\
            --{boundary} \r\n{FILE}\r\n--a\n\r\n--{boundary}--\r\n"
        );
        let talk = posted(&format!("multipart/form-data; {parameters}"), &body);
        assert_eq!(talk.texts(FileData), ["--a\n"]);
        assert_eq!(talk.ambiguities(), 0);
    }
}

#[test]
fn any_reading_of_the_boundary_finds_the_file() {
    for content_type in [
        "multipart/form-data; boundary=a; boundary=b",
        "multipart/form-data; boundary=b; boundary=a",
        "multipart/form-data; boundary=a\r\nContent-Type: multipart/form-data; boundary=b",
        "multipart/form-data; boundary=b\r\nContent-Type: text/plain",
        "multipart/form-data; boundary*=a; boundary=b",
        "multipart/form-data; xboundary=b; boundary=a",
        "multipart/form-data; x=\"boundary=b\"; boundary=a",
        "multipart/form-data; boundary=b,a",
        "multipart/form-data; boundary='b'",
        "multipart/form-data; boundary=\"\\b\"",
        "multipart/form-data; boundary=",
        "text/plain; boundary=b",
    ] {
        let hidden = format!("--a\r\n{FIELD}\r\n{}--a--\r\n", form(FILE, "file"));
        assert_shown(&posted(content_type, &hidden), "file");
        assert_shown(&posted(content_type, "no parts\r\n"), "no parts\r\n");
    }
}

#[test]
fn a_file_goes_on_behind_what_only_some_take_for_its_end() {
    for line in ["\r\n--bx\r\n", "\r\n--b--x\r\n", "\n--b\r\n"] {
        let content = format!("{}{}end", "a".repeat(2000), line.repeat(20));
        let talk = posted(PLAIN, &form(FILE, &content));
        assert_eq!(talk.texts(FileData)[0], content[..2000]);
        assert_shown(&talk, &content);
    }
}

#[test]
fn an_odd_header_hides_no_file() {
    for body in [
        form("Content-Disposition form-data; filename=x\r\n", "file"),
        form("Content-Disposition: a; b=\"c\\\"; filename=x\r\n", "file"),
        form(&format!("{FILE}--b\r\n"), "file"),
        form(&format!("{FILE}--bx: y\r\n"), "file"),
        form(&format!("{FILE}A: b\n"), "file"),
        form(&format!("{FILE}Content-Type: multipart/a\r\n"), "file"),
        format!("text{}", form(FILE, "file")),
        format!("--b--\r\n{FILE}\r\nfile\r\n--b--\r\n"),
    ] {
        assert_shown(&posted(PLAIN, &body), "file");
    }
}

#[test]
fn a_file_that_is_a_mail_stays_whole() {
    let body = form(&format!("{FILE}Content-Type: message/rfc822\r\n"), "file");
    assert_eq!(posted(PLAIN, &body).texts(FileData), ["file"]);
}
