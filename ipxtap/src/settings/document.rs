//! Reads a TOML file, and keeps the position of each key so that errors can give its line number.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::parse::normalize;

const MAX_FILE_LEN: u64 = 16 << 20;

/// The keys whose values are hexadecimal. Their values need quotes or `0x`, since TOML would read a
/// bare number as decimal. A single digit needs neither, because it is the same in both bases.
const HEX_KEYS: [&str; 7] = [
    "network",
    "internal-network",
    "wan-pool",
    "node",
    "peer-node",
    "type",
    "socket",
];

pub(super) struct Document {
    path: PathBuf,
    text: String,
}

/// A key and its value.
pub(super) struct Entry<'a> {
    /// The key as the user spelled it.
    pub key: String,
    /// The byte offset of the key in the text.
    pub offset: usize,
    pub value: &'a Spanned<DeValue<'a>>,
}

impl Document {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let read =
            File::open(path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
        let len =
            read.with_context(|| format!("cannot read the configuration in {}", path.display()))?;
        ensure!(
            len as u64 <= MAX_FILE_LEN,
            "{} is over 16 MiB: name a TOML file",
            path.display()
        );
        Ok(Self::new(path, &bytes))
    }

    /// Decodes `bytes` as UTF-8, or as UTF-16 if a byte-order mark says so, with any kind of line
    /// ending. Invalid bytes become U+FFFD, which is harmless in a comment and a parse error
    /// outside comments and strings.
    pub fn new(path: &Path, bytes: &[u8]) -> Self {
        let (text, _, _) = encoding_rs::UTF_8.decode(bytes);
        // A Unix tool that appends a newline to a UTF-16 file leaves half a character at its end.
        let text = text.trim_end_matches(char::REPLACEMENT_CHARACTER);
        Self {
            path: path.to_owned(),
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
        }
    }

    /// Parses the TOML. The most common syntax error, a string without quotes, gets its own
    /// message.
    pub fn parse(&self) -> anyhow::Result<DeTable<'_>> {
        DeTable::parse(&self.text)
            .map(Spanned::into_inner)
            .map_err(|error| {
                let offset = error.span().unwrap_or_default().start;
                let line = self
                    .text
                    .lines()
                    .nth(self.line(offset) - 1)
                    .unwrap_or_default();
                let line = line.split('#').next().unwrap_or_default().trim();
                // A value that looks like an unquoted word, path or hex number. If it is valid
                // TOML, the error has another cause, such as a repeated key.
                let is_bare = |value: &str| {
                    value.starts_with(|c: char| c.is_alphanumeric() || c == '/')
                        && DeValue::parse(value).is_err()
                };
                match line
                    .split_once('=')
                    .map(|(key, value)| (key.trim(), value.trim()))
                {
                    Some((key, value)) if is_bare(value) => self.error(
                        offset,
                        format!("{key} needs quotes: write {key} = {value:?}"),
                    ),
                    _ => self.error(offset, format!("{}, in {line:?}", error.message().trim())),
                }
            })
    }

    /// The number of the line that contains `offset`, counting from 1.
    fn line(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
    }

    pub fn location(&self, offset: usize) -> String {
        format!("{}, line {}", self.path.display(), self.line(offset))
    }

    pub fn error(&self, offset: usize, text: impl Display) -> anyhow::Error {
        anyhow!("{}: {text}", self.location(offset))
    }

    /// Resolves `path` against the file's directory, not against the daemon's working directory.
    pub fn resolve_path(&self, path: &str) -> PathBuf {
        self.path.with_file_name("").join(path)
    }

    /// The entries of the table in `entry`. Fails if its value is not a table.
    pub fn table<'a>(&self, entry: &Entry<'a>) -> anyhow::Result<Vec<Entry<'a>>> {
        match entry.value.get_ref() {
            DeValue::Table(table) => Ok(entries(table)),
            _ => Err(self.error(
                entry.offset,
                format!(
                    "{0} must be a table: start it with the line [{0}]",
                    entry.key
                ),
            )),
        }
    }

    /// The text of a single value, quoted or not.
    pub fn text(&self, entry: &Entry) -> anyhow::Result<String> {
        let (key, written) = (&entry.key, self.written(entry.value.span()));
        let is_ambiguous =
            HEX_KEYS.contains(&&*normalize(key)) && written.len() > 1 && !written.starts_with("0x");
        match entry.value.get_ref() {
            DeValue::String(text) => Ok(text.trim().into()),
            DeValue::Array(_) | DeValue::Table(_) => Err(self.error(entry.offset, format!("{key} takes one value"))),
            DeValue::Integer(_) | DeValue::Float(_) if is_ambiguous => Err(self.error(
                entry.offset,
                format!("a bare number could be hex or decimal: put the hex digits in quotes, as in {key} = \"{written}\""),
            )),
            DeValue::Integer(_) => Ok(written.replace('_', "")),
            _ => Ok(written.into()),
        }
    }

    pub fn value<T>(
        &self,
        entry: &Entry,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> anyhow::Result<T> {
        parse(&self.text(entry)?)
            .map_err(|text| self.error(entry.offset, format!("{}: {text}", entry.key)))
    }

    /// The text at `span`, exactly as the file has it.
    fn written(&self, span: Range<usize>) -> &str {
        self.text.get(span).unwrap_or_default()
    }
}

/// The entries of `table`, in the order of the file.
pub(super) fn entries<'a>(table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
    let entry = |(key, value): (&Spanned<toml::de::DeString>, _)| Entry {
        key: key.get_ref().to_string(),
        offset: key.span().start,
        value,
    };
    let mut entries: Vec<_> = table.iter().map(entry).collect();
    entries.sort_by_key(|entry| entry.offset);
    entries
}

/// Fails if a key is given twice. The TOML parser rejects only identical keys, and this also
/// catches different spellings, such as `path-mtu` and `Path_MTU`.
pub(super) fn reject_duplicate_keys(document: &Document, entries: &[Entry]) -> anyhow::Result<()> {
    let mut seen = HashSet::new();
    match entries
        .iter()
        .find(|entry| !seen.insert(normalize(&entry.key)))
    {
        Some(Entry { key, offset, .. }) => {
            Err(document.error(*offset, format!("{key} is given twice: keep one")))
        }
        None => Ok(()),
    }
}

impl<'a> Entry<'a> {
    /// One entry for each item if the value is an array, and otherwise one entry for the value
    /// itself.
    pub fn items(&self) -> Vec<Entry<'a>> {
        let item = |value: &'a Spanned<DeValue<'a>>| Entry {
            key: self.key.clone(),
            offset: value.span().start,
            value,
        };
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(item).collect(),
            _ => vec![item(self.value)],
        }
    }

    /// Rejoins dotted keys. TOML reads an unquoted key with dots, such as an IPv4 address, as
    /// nested tables.
    pub fn flatten_dotted_keys(self) -> Vec<Entry<'a>> {
        let DeValue::Table(table) = self.value.get_ref() else {
            return vec![self];
        };
        let join = |inner: Entry<'a>| Entry {
            key: format!("{}.{}", self.key, inner.key),
            ..inner
        };
        entries(table)
            .into_iter()
            .map(join)
            .flat_map(Self::flatten_dotted_keys)
            .collect()
    }
}
