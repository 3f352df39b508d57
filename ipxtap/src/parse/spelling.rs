//! Compares keywords regardless of spelling, and suggests corrections for typos.

/// A key or a kind in the one spelling that we compare.
pub(crate) fn normalize(word: &str) -> String {
    word.trim().to_ascii_lowercase().replace('_', "-")
}

/// Says that `word` is none of `known`, and which it may have been meant for.
pub(crate) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(nearest) => format!("{word:?} is no {what} here: did you mean {nearest:?}?"),
        None => format!(
            "{word:?} is no {what} here: use one of {}",
            known.join(", ")
        ),
    }
}

/// The one of `known` that `word` is a slip for.
pub(crate) fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_ascii_lowercase();
    let (distance, nearest) = known
        .map(|known| (strsim::damerau_levenshtein(&word, known), known))
        .min()?;
    (distance <= word.chars().count().div_ceil(3)).then_some(nearest)
}
