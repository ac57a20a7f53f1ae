//! Wildcards, and the bound on the work of judging one request.

use std::cell::Cell;

/// About a millisecond's worth. A policy of the greatest size needs a fifth of it for a usual key.
const STEPS_MAX: usize = 500_000;

/// What is left of the work that one question may take. A step is about one character compared.
pub struct Work(Cell<usize>);

impl Default for Work {
    fn default() -> Self {
        Self(Cell::new(STEPS_MAX))
    }
}

impl Work {
    /// False once all of it is spent. No result counts from then on.
    pub fn spend(&self, steps: usize) -> bool {
        self.0.set(self.0.get().saturating_sub(steps));
        !self.is_spent()
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() == 0
    }
}

/// `*` stands for any run of characters, and `?` for one.
pub fn matches(pattern: &str, text: &str, work: &Work) -> bool {
    let mut pattern = pattern.chars();
    let mut text = text.chars();
    let mut fallback = None;
    while work.spend(1) {
        let rest = text.clone();
        match (pattern.next(), text.next()) {
            (Some('*'), _) if pattern.as_str().is_empty() => return true,
            (Some('*'), _) => {
                fallback = Some((pattern.clone(), rest.clone()));
                text = rest;
            }
            (None, None) => return true,
            (Some(wanted), Some(found)) if wanted == '?' || wanted == found => {}
            _ => {
                let Some((after_star, tried)) = &mut fallback else { return false };
                if tried.next().is_none() {
                    return false;
                }
                pattern = after_star.clone();
                text = tried.clone();
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_within_the_bound() {
        for (pattern, text, expected) in [
            ("a*b?", "a/b/b猫", true),
            ("a*b", "abc", false),
            ("*", "", true),
            ("a", "", false),
            ("*a*a", "aba", true),
        ] {
            assert_eq!(matches(pattern, text, &Work::default()), expected, "{pattern} {text}");
        }
        let work = Work::default();
        matches(&format!("*{}b", "a".repeat(19_000)), &"a".repeat(200_000), &work);
        assert!(work.is_spent());
    }
}
