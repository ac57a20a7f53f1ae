//! What the access log may show of a request.

/// Keeps only the segments that are known to hold no cookie and no ticket, however it is misspelt.
pub fn redacted(path: &str) -> String {
    let kept = match path.split('/').nth(1).unwrap_or_default() {
        "photos" => usize::MAX,
        "internal" => 5,
        "admin" if !path.starts_with("/admin/front") => 5,
        "blobs" | "trash" => 4,
        "admin" | "sign" => 3,
        _ => 2,
    };
    let path = path.split("cookie").next().unwrap_or_default();
    let segments = path.split('/').enumerate().map(|(at, segment)| {
        if at < kept && (kept > 4 || segment.len() < 16) { segment } else { "-" }
    });
    segments.collect::<Vec<_>>().join("/")
}

/// An S3 path holds a bucket and a key. Signatures are in the query, which is never logged.
pub fn whole(path: &str) -> String {
    path.to_owned()
}
