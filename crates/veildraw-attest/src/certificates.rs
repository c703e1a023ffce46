//! Reads certificates and revocation lists as people save them.

use x509_parser::pem::Pem;

use crate::Der;

/// The items of a PEM file, or the one item of a DER file. `None` if it is neither.
pub fn der_items(bytes: &[u8]) -> Option<Vec<Der>> {
    // Both kinds of item are a sequence that is longer than 127 bytes.
    if matches!(bytes, [0x30, 0x81..=0x84, ..]) {
        return Some(vec![Der(bytes.into())]);
    }
    let text = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    let items = Pem::iter_from_buffer(text).map(|item| Some(Der(item.ok()?.contents)));
    items.collect::<Option<Vec<_>>>().filter(|items| !items.is_empty())
}
