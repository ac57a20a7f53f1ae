//! A change that asks for something which would not be done is refused, and not done some other way.

use crate::harness::{Layout, Site, raw};

#[test]
fn a_header_or_a_parameter_is_honoured_or_refused() {
    let site = Site::start(Layout::Serve, &[]);
    let front = &site.front;
    let address = front.put("/photos/a?cookie=1", b"kept").field("address");
    let trashed = front.upload(b"deleted");
    front.call("DELETE", &trashed).expect(204);
    let signed = front.call("POST", "/sign/uploads/b").field("url");
    let put = "PUT /photos/a?cookie=1";
    let delete = "DELETE /photos/a?cookie=1";
    let restore = trashed.replace("/blobs/", "POST /trash/");
    for (line, headers) in [
        (&*format!("{put}&size=thumb"), ""),
        (&format!("{delete}&size=thumb"), ""),
        (&format!("{delete}&purge=false&purge=true"), ""),
        (&format!("DELETE {address}?size=thumb"), ""),
        (&format!("DELETE {address}/thumb"), ""),
        (&format!("DELETE {address}"), "Range: bytes=0-1\r\n"),
        (delete, "X-HTTP-Method-Override: GET\r\n"),
        (delete, "If-Unmodified-Since: 2000-01-01\r\n"),
        (delete, "Authorization: Bearer another\r\n"),
        (put, "X-HTTP-Method-Override: DELETE\r\n"),
        (put, "Upload-Offset: 4\r\n"),
        (put, "X-Amz-Copy-Source: photos/b\r\n"),
        (put, "If-None-Match: *\r\nIf-None-Match: *\r\n"),
        (put, "Content-Type: image/png\r\nContent-Type: text/html\r\n"),
        ("POST /blobs", "Tus-Resumable: 1.0.0\r\nUpload-Length: 9\r\n"),
        ("POST /blobs", "If-Match: *\r\n"),
        (&format!("PUT {signed}"), "If-Match: *\r\n"),
        (&restore, "X-HTTP-Method-Override: DELETE\r\n"),
    ] {
        let request = format!("{line} HTTP/1.1\r\n{{auth}}{headers}Content-Length: 1\r\n\r\nx");
        let answer = raw(site.processes[0].address, &request);
        assert!(answer.starts_with("HTTP/1.1 400"), "{line} {headers}: {answer}");
    }
    let encoded = "Transfer-Encoding: gzip, chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n";
    let answer = raw(site.processes[0].address, &format!("{put} HTTP/1.1\r\n{{auth}}{encoded}"));
    assert!(answer.starts_with("HTTP/1.1 400"), "{answer}");
    front.assert_serves("/photos/a?cookie=1", b"kept");
    assert_eq!(front.list("/photos", "key"), ["a"]);
    front.get(&trashed).expect(404);

    let harmless = [("x-forwarded-for", "a"), ("x-forwarded-for", "b"), ("if-none-match", "*")];
    front.send("POST", "/blobs", &harmless, b"x").expect(201);
    front.send("PUT", "/photos/a", &[("x-http-method-override", "PUT")], b"x").expect(200);
}

#[test]
fn a_form_that_is_not_understood_leaves_the_photo() {
    let site = Site::start(Layout::Serve, &[]);
    site.front.put("/photos/a?cookie=1", b"kept").expect(201);
    let part = |head: &str, content: &str| {
        format!("--B\r\nContent-Disposition: form-data; {head}\r\n\r\n{content}\r\n")
    };
    let key = part("name=key", "a");
    let file = part("name=file; filename=a", "new");
    let cookies = part("name=cookie", "2") + &part("name=cookie", "1");
    let in_base64 = part("name=file; filename=a\r\nContent-Transfer-Encoding: base64", "bmV3");
    for (method, path, condition, parts) in [
        ("PUT", "/photos/a", None, part("name=size.thumb; filename=a", "small")),
        ("PUT", "/photos/a", None, in_base64),
        ("POST", "/batch", None, format!("{key}{cookies}{file}")),
        ("POST", "/batch", Some(("if-none-match", "*")), format!("{key}{file}")),
    ] {
        let mut headers = vec![("content-type", "multipart/form-data; boundary=B")];
        headers.extend(condition);
        let reply = site.front.send(method, path, &headers, format!("{parts}--B--\r\n").as_bytes());
        assert_eq!(reply.status, 400, "{parts}");
    }
    site.front.assert_serves("/photos/a?cookie=1", b"kept");
}
