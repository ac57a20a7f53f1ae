//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The password for a host, port, database and user. Blocks.
pub fn look_up(path: &Path, wanted: [&str; 4]) -> Option<String> {
    let metadata = std::fs::metadata(path).ok()?;
    if !metadata.is_file() || metadata.mode() & 0o077 != 0 {
        tracing::warn!("ignoring {}, which must be a file of mode 0600 or less", path.display());
        return None;
    }
    let read = std::fs::read(path);
    let bytes = read.inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display()));
    find(&String::from_utf8_lossy(&bytes.ok()?), wanted)
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            let is_any = line.starts_with("*:");
            let (field, rest) = first_field(line);
            line = rest.filter(|_| is_any || field == wanted)?;
        }
        Some(first_field(line).0)
    })
}

/// Also returns what follows its colon, if it has one.
fn first_field(line: &str) -> (String, Option<&str>) {
    let mut field = String::new();
    let mut rest = line.chars();
    while let Some(character) = rest.next() {
        match character {
            ':' => return (field, Some(rest.as_str())),
            '\\' => field.push(rest.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_line_that_matches_counts() {
        let text = "#h:1:d:u:no\nh:1:d\n\\*:1:d:u:no\n\\:\\:1:*:d:u:a\\:b\\\\\r\n*:1:*:u:any\n";
        let find = |host, port| super::find(text, [host, port, "d", "u"]);
        assert_eq!(find("::1", "1").as_deref(), Some("a:b\\"));
        assert_eq!(find("h", "1").as_deref(), Some("any"));
        assert_eq!(find("h", "2"), None);
    }
}
