//! Compares keywords regardless of letter case and of `_` or `-`, and suggests corrections for
//! typos.

/// Converts a keyword to the spelling used for comparisons: trimmed, lower case, with hyphens.
pub(crate) fn normalize(word: &str) -> String {
    word.trim().to_ascii_lowercase().replace('_', "-")
}

/// The error message for a `word` that is not among `known`. It suggests the nearest match or, if
/// none is close, lists all known words. `what` names the kind of word, such as "key".
pub(crate) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(nearest) => format!("unknown {what} {word:?}: did you mean {nearest:?}?"),
        None => format!("unknown {what} {word:?}: use one of {}", known.join(", ")),
    }
}

/// The entry of `known` that is closest to `word`, if it is close enough to be a typo: at most one
/// edit for every three characters, rounded up.
pub(crate) fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_ascii_lowercase();
    let (distance, nearest) = known
        .map(|known| (strsim::damerau_levenshtein(&word, known), known))
        .min()?;
    (distance <= word.chars().count().div_ceil(3)).then_some(nearest)
}
