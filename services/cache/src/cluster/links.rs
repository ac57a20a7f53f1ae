//! Which base URL a photo's link has. Every Cache gives the same answer, and a Cache that comes
//! or goes moves only its own share.

use hayloft_common::model::ids::Address;
use hayloft_common::protocol::directory::LinkPolicy;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// `None` if there is neither a CDN for it nor a Cache to choose.
pub fn base_of(policy: &LinkPolicy, address: Address) -> Option<&str> {
    let photo = xxh3_64_with_seed(&address.needle.0.to_le_bytes(), address.volume.0.into());
    match &policy.cdn {
        Some((url, percent)) if photo % 100 < u64::from(*percent) => Some(url),
        _ => policy
            .caches
            .iter()
            .max_by_key(|url| xxh3_64_with_seed(url.as_bytes(), photo))
            .map(|url| &**url),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_are_even_and_a_cache_that_leaves_moves_only_its_own() {
        let policy = |caches: &[&str]| LinkPolicy {
            cdn: Some(("cdn".into(), 40)),
            caches: caches.iter().map(ToString::to_string).collect(),
        };
        let three = policy(&["a", "b", "c"]);
        let two = policy(&["b", "a"]);
        let addresses = || (1..=10_000).map(|id| format!("3/{id:x}/1").parse::<Address>().unwrap());
        for (base, expected) in [("cdn", 4000), ("a", 2000), ("b", 2000), ("c", 2000)] {
            let count =
                addresses().filter(|&address| base_of(&three, address) == Some(base)).count();
            assert!(count.abs_diff(expected) < 200, "{base} has {count}");
        }
        assert!(
            addresses().all(|it| [base_of(&two, it), Some("c")].contains(&base_of(&three, it)))
        );
    }
}
