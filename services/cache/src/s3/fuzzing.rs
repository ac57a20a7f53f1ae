//! Feeds any bytes to each parser that reads what a client sends. None may panic or hang.

use std::sync::Arc;

use bytes::Bytes;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::AccessKey;

use super::access::acl;
use super::access::policy::Policy;
use super::auth::{Caller, ChunkSigner, Claim};
use super::body::chunked::Decoder;
use super::error::Result;
use super::operations::lifecycle;
use super::request::Request;
use super::xml::Element;
use super::{cors, form, route, schemas};
use crate::config::S3Config;

/// The time and the key of AWS's published examples.
const NOW: Timestamp = Timestamp(1_369_353_600_000);
const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";

/// `text` is a method and a target, and then a header on each line.
fn authenticate(text: &str) -> Option<Result<(Caller, Option<ChunkSigner>)>> {
    let (method, target) = text.lines().next()?.split_once(' ')?;
    let headers = text.lines().skip(1).filter_map(|line| line.split_once(": "));
    let head = headers
        .fold(http::Request::builder().method(method).uri(target), |head, (name, value)| {
            head.header(name, value)
        });
    let config = S3Config {
        domain: Some("s3.amazonaws.com".into()),
        region: String::new(),
        root_key: None,
        trusted_proxies: Vec::new(),
        has_tls: false,
        is_directory_local: true,
    };
    let mut request = Request::parse(&config, None, head.body(()).ok()?.into_parts().0).ok()?;
    let key = AccessKey {
        id: String::new(),
        secret: SECRET.into(),
        user: "user".into(),
        bucket: None,
        is_read_only: false,
        is_suspended: false,
        created: NOW,
    };
    let verified = Claim::of(&request)
        .transpose()
        .map(|claim| claim.and_then(|claim| claim.verify(&mut request, Arc::new(key), NOW)));
    let _ = route::parse(&mut request, &Caller::default());
    let _ = request.copy_source();
    verified
}

fn unframe(bytes: &[u8], piece_bytes: usize, signer: Option<ChunkSigner>) -> Result<Vec<u8>> {
    let mut decoder = Decoder::new(signer);
    let mut data = Vec::new();
    for mut piece in bytes.chunks(piece_bytes).map(Bytes::copy_from_slice) {
        while let Some(more) = decoder.decode(&mut piece)? {
            data.extend(more);
        }
    }
    decoder.finish().map(|_| data)
}

pub fn s3(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let _ = authenticate(&text);
    assert_eq!(
        unframe(bytes, 1, None).ok(),
        unframe(bytes, 4096, None).ok(),
        "where a body is cut changes nothing"
    );
    let _ = Element::parse_as(bytes, schemas::CORS).map(|root| cors::parse(&root));
    let _ = Element::parse_as(bytes, schemas::LIFECYCLE).map(lifecycle::parse);
    let _ = Policy::parse_new(&text, "b");
    let _ = acl::parse(bytes, "user");
    let _ = Policy::parse(&text, "b").map(|it| {
        (it.is_public(), it.evaluate(None, "GetObject", Some("a"), &|name| vec![name.into()]))
    });
    let _ = form::check_policy(bytes, &[("key".into(), "a".into())].into(), NOW);
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCOPE: &str = "Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request";

    /// The requests and signatures are the worked examples of the Amazon S3 API Reference.
    fn examples() -> [String; 3] {
        [
            format!(
                "GET /test.txt\nhost: examplebucket.s3.amazonaws.com\nrange: bytes=0-9\nx-amz-content-sha256: e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855\nx-amz-date: 20130524T000000Z\nauthorization: AWS4-HMAC-SHA256 {SCOPE},SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
            ),
            format!(
                "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-{}&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404\nhost: examplebucket.s3.amazonaws.com",
                SCOPE.replace('/', "%2F")
            ),
            format!(
                "PUT /examplebucket/chunkObject.txt\nhost: s3.amazonaws.com\nx-amz-date: 20130524T000000Z\nx-amz-storage-class: REDUCED_REDUNDANCY\nx-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD\ncontent-encoding: aws-chunked\nx-amz-decoded-content-length: 66560\ncontent-length: 66824\nauthorization: AWS4-HMAC-SHA256 {SCOPE},SignedHeaders=content-encoding;content-length;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class,Signature=4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9"
            ),
        ]
    }

    #[test]
    fn the_published_signatures_hold_and_no_changed_request_does() {
        for example in examples() {
            assert!(authenticate(&example).unwrap().is_ok(), "{example}");
            for changed in [
                example.replace(".txt", ".txu"),
                example.replace("host: ", "host: a"),
                format!("{example}\nx-amz-acl: public-read"),
            ] {
                assert!(authenticate(&changed).unwrap().is_err(), "{changed}");
            }
        }
        let chunks = [
            (65536, "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648"),
            (1024, "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497"),
            (0, "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9"),
        ];
        let chunks = chunks.map(|(bytes, signature)| {
            format!("{bytes:x};chunk-signature={signature}\r\n{}\r\n", "a".repeat(bytes))
        });
        let decode = |body: String| {
            unframe(body.as_bytes(), 1000, authenticate(&examples()[2]).unwrap().unwrap().1).ok()
        };
        assert_eq!(decode(chunks.concat()), Some(vec![b'a'; 66560]));
        for changed in [
            chunks.concat().replacen("aaaa", "aaab", 1),
            chunks[..2].concat(),
            [&*chunks[0], &chunks[2]].concat(),
            chunks.concat() + "a:b\r\n",
        ] {
            assert_eq!(decode(changed), None);
        }
    }

    #[test]
    fn no_mutation_of_a_sound_input_upsets_a_parser() {
        let others = [
            "3\r\nabc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n",
            "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter><Prefix>a&amp;</Prefix></Filter><Expiration><Date>2030-01-01T00:00:00+00:00</Date></Expiration></Rule></LifecycleConfiguration>",
            r#"{"Statement":{"Effect":"Allow","Principal":{"AWS":"*"},"Action":"s3:*","Resource":"arn:aws:s3:::b/${aws:userid}","Condition":{"ForAnyValue:DateLessThan":{"s3:ExistingObjectTag/a":1}}}}"#,
            r#"{"expiration":"2030-01-01T00:00:00Z","conditions":[["starts-with","$key",""],["content-length-range",1,9]]}"#,
        ];
        if let Some(corpus) =
            std::env::var_os("HAYLOFT_FUZZ_CORPUS").map(|it| std::path::Path::new(&it).join("s3"))
        {
            std::fs::create_dir_all(&corpus).unwrap();
            for (at, it) in examples().iter().map(String::as_str).chain(others).enumerate() {
                std::fs::write(corpus.join(at.to_string()), it).unwrap();
            }
        }
        let mut random = fastrand::Rng::with_seed(1);
        for sound in examples().iter().map(String::as_str).chain(others).cycle().take(7000) {
            let mut bytes = sound.as_bytes().to_vec();
            let at = random.usize(..sound.len());
            let inserted =
                ["", "猫", "9999999999999999999", "/", "%", "\n", "*", "-"][random.usize(..8)];
            bytes.splice(at..sound.len().min(at + random.usize(..4)), inserted.bytes());
            s3(&bytes);
        }
    }
}
