//! A link's settings as unparsed text, and `Kind`, which describes a kind of link and parses its
//! settings.

use super::DriverConfig;

/// A kind of link, such as `tap` or `dosbox`.
pub(crate) struct Kind {
    pub name: &'static str,
    /// The keys that this kind accepts, in lower case with hyphens.
    pub keys: &'static [&'static str],
    /// The kind's entry in `--help`: a line of syntax, followed by a description.
    pub help: &'static str,
    /// Validates the target and the values of the keys.
    pub parse: fn(&Spec) -> Result<Box<dyn DriverConfig>, SettingError>,
}

/// An error in a link's settings. `key` lets the message point at the right line of the
/// configuration file.
#[derive(Debug)]
pub(crate) struct SettingError {
    pub key: Option<String>,
    pub text: String,
}

impl SettingError {
    pub fn in_key(key: &str, text: impl Into<String>) -> Self {
        Self {
            key: Some(key.into()),
            text: text.into(),
        }
    }
}

impl<T: Into<String>> From<T> for SettingError {
    fn from(text: T) -> Self {
        Self {
            key: None,
            text: text.into(),
        }
    }
}

/// A link's target (the text after `KIND:`) and key-value pairs, not yet parsed.
pub(crate) struct Spec {
    pub(super) target: String,
    pub(super) keys: Vec<(String, String)>,
}

impl Spec {
    /// Parses the target: the text after `KIND:`.
    pub fn target<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, SettingError> {
        parse(&self.target).map_err(|text| SettingError::in_key("target", text))
    }

    /// Parses the value of a key that may appear at most once.
    pub fn get<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, SettingError> {
        let mut values = self.all(key, parse)?;
        match values.len() {
            0 | 1 => Ok(values.pop()),
            _ => Err(SettingError::in_key(
                key,
                format!("{key}= is given twice: keep one"),
            )),
        }
    }

    /// Parses all values of a key that may be repeated, or given as an array in the configuration
    /// file.
    pub fn all<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, SettingError> {
        let given = self.keys.iter().filter(|(name, _)| name == key);
        given
            .map(|(_, value)| {
                parse(value).map_err(|text| SettingError::in_key(key, format!("{key}: {text}")))
            })
            .collect()
    }
}
