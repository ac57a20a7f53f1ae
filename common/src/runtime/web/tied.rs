//! Bytes that count against a limit for as long as anything holds them.

use bytes::Bytes;

struct Tied<Guard> {
    data: Bytes,
    _guard: Guard,
}

impl<Guard> AsRef<[u8]> for Tied<Guard> {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// `guard` is dropped with the last clone or slice of the result. Nothing is copied.
pub fn tied(data: Bytes, guard: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Tied { data, _guard: guard })
}
