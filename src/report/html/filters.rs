//! The filters through which the templates pass text from users and peers.

use std::fmt::Display;

use askama::{
    Result, Values,
    filters::{Html, Safe, escape},
};

use crate::report::{terminal::plain, words::url_encoded};

/// Spells out control characters. The template then escapes markup.
#[askama::filter_fn]
pub fn text(value: impl Display, _: &dyn Values) -> Result<String> {
    Ok(plain(&value.to_string()))
}

/// Encodes text as one segment of a URL's path.
#[askama::filter_fn]
pub fn segment(value: impl Display, _: &dyn Values) -> Result<String> {
    Ok(url_encoded(&value.to_string()))
}

/// Escapes like `text`, and also marks up what stands between backticks as code.
#[askama::filter_fn]
pub fn prose(value: impl Display, _: &dyn Values) -> Result<Safe<String>> {
    let escaped = escape(plain(&value.to_string()), Html)?.to_string();
    if escaped.matches('`').count() % 2 == 1 {
        return Ok(Safe(escaped));
    }
    let pieces = escaped.split('`').enumerate().map(|(index, piece)| match index % 2 {
        0 => piece.to_owned(),
        _ => format!("<code>{piece}</code>"),
    });
    Ok(Safe(pieces.collect()))
}
