//! A Store's part in stripes: decoding, encoding, and carrying out the Directory's orders.
//!
//! It uses `hosting` and `replication`. Every fetch names the stripe and the bytes that it expects,
//! so a wrong idea of where a file is costs only time.

pub mod gather;
pub mod orders;
pub mod parity_source;
pub mod rebuilder;
pub mod work;
