//! A link as it was written, for its kind to read.

use super::DriverConfig;

/// A kind of link.
pub(crate) struct Kind {
    pub name: &'static str,
    /// Every key that it takes, in lower case with hyphens.
    pub keys: &'static [&'static str],
    /// Its lines in `--help`: how it is written, and then what it does.
    pub help: &'static str,
    pub parse: fn(&Spec) -> Result<Box<dyn DriverConfig>, SettingError>,
}

/// What is wrong with a link's settings, and the key whose line to point at.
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

/// A link's target and keys, as they were written.
pub(crate) struct Spec {
    pub(super) target: String,
    pub(super) keys: Vec<(String, String)>,
}

impl Spec {
    pub fn target<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, SettingError> {
        parse(&self.target).map_err(|text| SettingError::in_key("target", text))
    }

    /// The value of a key that may be given once.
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

    /// The values of a key that may be repeated, or be an array in a file.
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
